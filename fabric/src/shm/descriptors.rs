//! Passes the descriptors of the memory and the control page over a Unix socket, as `SCM_RIGHTS`.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};

const SPACE_BYTES: usize = rustix::cmsg_space!(ScmRights(2));

pub(super) fn send(socket: impl AsFd, files: [&File; 2]) -> io::Result<()> {
    let descriptors = files.map(File::as_fd);
    let mut space = [MaybeUninit::uninit(); SPACE_BYTES];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    attached.push(SendAncillaryMessage::ScmRights(&descriptors));
    rustix::net::sendmsg(
        socket,
        &[IoSlice::new(&[0])],
        &mut attached,
        SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
    )?;
    Ok(())
}

pub(super) fn receive(socket: impl AsFd) -> io::Result<[File; 2]> {
    let mut space = [MaybeUninit::uninit(); SPACE_BYTES];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    rustix::io::retry_on_intr(|| {
        rustix::net::recvmsg(
            &socket,
            &mut [IoSliceMut::new(&mut [0])],
            &mut attached,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    let mut files = Vec::new();
    if let Some(RecvAncillaryMessage::ScmRights(descriptors)) = attached.drain().next() {
        files.extend(descriptors.map(File::from));
    }
    files.try_into().map_err(|_| io::Error::other("it turned this client away, or too many files are open"))
}
