//! Creates a reliable-connected queue pair, connects it to its peer, and stops it.

use std::io;
use std::mem::zeroed;
use std::sync::Arc;

use rdma_mummy_sys::{
    ibv_access_flags, ibv_create_qp, ibv_destroy_qp, ibv_gid, ibv_global_route, ibv_modify_qp, ibv_qp,
    ibv_qp_attr, ibv_qp_attr_mask as Mask, ibv_qp_init_attr, ibv_qp_state, ibv_qp_type,
};

use super::completions::CompletionQueue;
use super::handle::{Handle, check};
use crate::error::Attempt;
use crate::rdma::path::{self, Endpoint, NUMBER_MAX};
use crate::rdma::{Choice, settings};
use crate::{FabricError, VerbsOptions, handshake};

/// How much a WRITE may carry inside its work request. No query gives a device's limit, so these are tried in turn.
const INLINE_BYTES_TO_TRY: [u32; 4] = [256, 128, 64, 0];
/// How often a NIC sends a packet again before it fails the queue pair. This is the most that it can.
const RETRIES: u8 = 7;
const HOP_LIMIT: u8 = 64;

pub(super) struct QueuePair {
    /// Declared before the completion queue, so that it is destroyed first.
    pub handle: Handle<ibv_qp>,
    completions: Arc<CompletionQueue>,
    /// How many work requests the send queue holds.
    pub send_depth: u32,
    /// The longest WRITE that may be sent inline.
    pub inline_bytes: u32,
}

impl QueuePair {
    pub fn new(completions: &Arc<CompletionQueue>, send_depth: u32) -> Result<Self, FabricError> {
        let device = &completions.device;
        let create = |inline_bytes: u32| {
            // SAFETY: this is a C structure of integers and pointers.
            let mut wanted: ibv_qp_init_attr = unsafe { zeroed() };
            (wanted.send_cq, wanted.recv_cq) = (completions.handle.get(), completions.handle.get());
            wanted.qp_type = ibv_qp_type::IBV_QPT_RC;
            (wanted.cap.max_send_wr, wanted.cap.max_recv_wr) = (send_depth, 1);
            (wanted.cap.max_send_sge, wanted.cap.max_recv_sge) = (1, 1);
            wanted.cap.max_inline_data = inline_bytes;
            // SAFETY: the domain and the completion queue are alive, and `completions` keeps them so.
            let handle =
                unsafe { Handle::new(ibv_create_qp(device.domain.get(), &mut wanted), ibv_destroy_qp) }?;
            // The driver writes back what it has granted. Some grant less than was asked for instead of failing.
            io::Result::Ok(Self {
                handle,
                completions: completions.clone(),
                send_depth: wanted.cap.max_send_wr.clamp(1, send_depth),
                inline_bytes: wanted.cap.max_inline_data.min(inline_bytes),
            })
        };
        let [largest, smaller @ ..] = INLINE_BYTES_TO_TRY;
        let created =
            smaller.into_iter().fold(create(largest), |created, bytes| created.or_else(|_| create(bytes)));
        created.map_err(|error| device.queue_failure(error))
    }

    pub fn number(&self) -> u32 {
        // SAFETY: the queue pair is alive.
        unsafe { (*self.handle.get()).qp_num }
    }

    /// Describes this end for the peer, with a new first packet number.
    pub fn endpoint(&self, local: &Choice) -> Result<Endpoint, FabricError> {
        let attributes = &self.completions.device.attributes;
        Ok(Endpoint {
            gid: local.gid,
            lid: local.port.lid,
            mtu: local.mtu,
            queue_pair: self.number(),
            first_packet: u32::from_le_bytes(handshake::random()?) & NUMBER_MAX,
            reads_max: attributes.max_qp_rd_atom.min(attributes.max_qp_init_rd_atom).clamp(1, 128) as u8,
            requires_grh: local.port.requires_grh,
            details: true,
        })
    }

    /// Takes the queue pair through INIT and RTR to RTS. `access` is what the peer may do to this end's memory.
    pub fn connect(
        &mut self,
        local: &Choice,
        options: &VerbsOptions,
        [ours, theirs]: [&Endpoint; 2],
        access: ibv_access_flags,
    ) -> Result<(), FabricError> {
        let path = path::negotiate(ours, theirs)?;
        // SAFETY: this is a C structure of integers.
        let mut wanted: ibv_qp_attr = unsafe { zeroed() };

        (wanted.port_num, wanted.pkey_index) = (local.port.number, local.partition_index);
        wanted.qp_access_flags = access.0;
        let init = Mask::IBV_QP_PORT | Mask::IBV_QP_PKEY_INDEX | Mask::IBV_QP_ACCESS_FLAGS;

        (wanted.ah_attr.port_num, wanted.ah_attr.dlid) = (local.port.number, theirs.lid);
        wanted.ah_attr.sl = options.service_level.unwrap_or(0);
        if path.global {
            wanted.ah_attr.is_global = 1;
            wanted.ah_attr.grh = ibv_global_route {
                dgid: ibv_gid { raw: theirs.gid.address.octets() },
                flow_label: 0,
                sgid_index: local.gid.index as u8,
                hop_limit: HOP_LIMIT,
                traffic_class: options.traffic_class.unwrap_or(0),
            };
        }
        wanted.path_mtu = (path.mtu / 128).ilog2();
        (wanted.dest_qp_num, wanted.rq_psn) = (theirs.queue_pair, theirs.first_packet);
        wanted.max_dest_rd_atomic = path.reads_max;
        // The two settings for "receiver not ready" are required, but have no effect where nobody posts a SEND.
        let receive = Mask::IBV_QP_AV
            | Mask::IBV_QP_PATH_MTU
            | Mask::IBV_QP_DEST_QPN
            | Mask::IBV_QP_RQ_PSN
            | Mask::IBV_QP_MAX_DEST_RD_ATOMIC
            | Mask::IBV_QP_MIN_RNR_TIMER;

        (wanted.sq_psn, wanted.max_rd_atomic) = (ours.first_packet, path.reads_max);
        (wanted.timeout, wanted.retry_cnt) = (settings::ack_timeout_exponent(options)?, RETRIES);
        let send = Mask::IBV_QP_SQ_PSN
            | Mask::IBV_QP_MAX_QP_RD_ATOMIC
            | Mask::IBV_QP_TIMEOUT
            | Mask::IBV_QP_RETRY_CNT
            | Mask::IBV_QP_RNR_RETRY;

        self.enter(ibv_qp_state::IBV_QPS_INIT, &mut wanted, init).attempting("set up a queue pair")?;
        // On RoCE the kernel resolves the peer's MAC address in this step.
        self.enter(ibv_qp_state::IBV_QPS_RTR, &mut wanted, receive).attempting("find a path to the peer")?;
        self.enter(ibv_qp_state::IBV_QPS_RTS, &mut wanted, send).attempting("start a queue pair")
    }

    /// Destroys the queue pair. True once it can touch no memory. That takes a moment if the device is being reset,
    /// because the call fails from before the kernel has stopped the queue pair.
    pub fn try_destroy(&mut self) -> bool {
        self.handle.try_destroy().is_ok() || self.completions.device.is_removed()
    }

    fn enter(
        &mut self,
        state: ibv_qp_state::Type,
        attributes: &mut ibv_qp_attr,
        mask: Mask,
    ) -> io::Result<()> {
        attributes.qp_state = state;
        // SAFETY: the queue pair is alive.
        check(unsafe {
            ibv_modify_qp(self.handle.get(), attributes, (mask | Mask::IBV_QP_STATE).0.cast_signed())
        })
    }
}
