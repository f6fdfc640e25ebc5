//! Admits `shm` clients, and learns when they have stopped.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::sync::{Arc, OnceLock};

use super::control::{ControlPage, Permit};
use super::{Answer, descriptors};
use crate::error::Attempt;
use crate::tcp::TcpHost;
use crate::token_listener::{IssuedToken, TokenListener};
use crate::{
    Attachment, FabricError, FabricKind, Host, HostOptions, Memory, REGION_BYTES, handshake, regions,
};

pub(crate) struct ShmHost {
    /// Owns the mapping, and serves clients that cannot share memory with the server.
    tcp: TcpHost,
    file: Arc<File>,
    control: Arc<ControlPage>,
    socket: String,
    listener: TokenListener,
}

impl ShmHost {
    pub fn new(options: &HostOptions) -> Result<Self, FabricError> {
        let bytes = regions::memory_bytes(options.regions)?;
        let file =
            super::sealed_memfd(bytes).attempting(format_args!("create {bytes} bytes of shared memory"))?;
        let socket = format!("farleaf-{:032x}", u128::from_le_bytes(handshake::random()?));
        let listener =
            SocketAddr::from_abstract_name(&socket).and_then(|address| UnixListener::bind_addr(&address));
        Ok(Self {
            tcp: TcpHost::over(Memory::shared(&file)?, options)?,
            listener: TokenListener::open(listener.attempting("listen on a Unix socket")?)?,
            control: Arc::new(ControlPage::create(&options.name)?),
            file: Arc::new(file),
            socket,
        })
    }
}

impl Host for ShmHost {
    fn memory(&self) -> &Memory {
        self.tcp.memory()
    }

    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError> {
        self.tcp.expose(regions)
    }

    fn discard(&self, region: usize) {
        self.tcp.discard(region);
    }

    fn warm(&self, region: usize) {
        self.memory().use_huge_pages(region as u64 * REGION_BYTES, REGION_BYTES as usize);
    }

    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError> {
        if handshake::kind(offer)? == FabricKind::Tcp {
            return self.tcp.admit(offer);
        }
        handshake::decode::<()>(FabricKind::Shm, offer)?;
        let permit = self.control.grant()?;
        let socket = Arc::new(OnceLock::new());
        let issued = self.listener.issue({
            let (connected, file, control) = (socket.clone(), self.file.clone(), self.control.clone());
            move |socket| match descriptors::send(&socket, [&file, &control.file]) {
                Ok(()) => drop(connected.set(socket)),
                Err(error) => tracing::warn!(%error, "cannot hand the memory to a shm client"),
            }
        });
        let issued = issued.inspect_err(|_| self.control.revoke(permit))?;
        let answer = Answer {
            socket: self.socket.clone(),
            token: issued.token,
            permit,
            reachable: self.tcp.exposed.snapshot(),
        };
        let attachment = ShmAttachment { issued, control: self.control.clone(), permit, socket };
        Ok((Box::new(attachment), handshake::encode(FabricKind::Shm, &answer)))
    }

    fn verbs_executed(&self) -> u64 {
        self.tcp.verbs_executed()
    }

    fn retire(&self) {
        self.control.retire();
    }
}

impl Drop for ShmHost {
    fn drop(&mut self) {
        self.retire();
    }
}

struct ShmAttachment {
    issued: IssuedToken,
    control: Arc<ControlPage>,
    permit: Permit,
    /// Set once the client has been given the memory.
    socket: Arc<OnceLock<OwnedFd>>,
}

impl Attachment for ShmAttachment {
    fn try_fence(&mut self) -> bool {
        self.issued.revoke();
        // A running client sees this at its next batch or watchdog check, and closes its link.
        self.control.revoke(self.permit);
        self.socket.get().is_none_or(super::has_hung_up)
    }

    fn local_pid(&self) -> Option<u32> {
        // Not through `rustix`, whose type for this cannot hold the 0 that stands for an invisible process.
        let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
        let (socket, mut len) = (self.socket.get()?.as_raw_fd(), size_of_val(&peer) as libc::socklen_t);
        // SAFETY: the socket is open, and `peer` has room for `len` bytes.
        unsafe {
            libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast(), &mut len)
        };
        u32::try_from(peer.pid).ok().filter(|pid| *pid != 0)
    }
}

impl Drop for ShmAttachment {
    fn drop(&mut self) {
        self.try_fence();
    }
}
