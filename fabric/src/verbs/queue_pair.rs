//! Creates a queue pair, and walks it through its states to its peer.

use std::sync::Arc;

use sideway::ibverbs::AccessFlags;
use sideway::ibverbs::address::AddressHandleAttribute;
use sideway::ibverbs::completion::BasicCompletionQueue;
use sideway::ibverbs::device_context::Mtu;
use sideway::ibverbs::queue_pair::{BasicQueuePair, QueuePair, QueuePairAttribute, QueuePairState};

use super::device::Device;
use super::explain;
use crate::error::Attempt;
use crate::rdma::Choice;
use crate::rdma::path::{self, Endpoint, NUMBER_MAX};
use crate::{FabricError, handshake};

/// How much a WRITE may carry in its work request. A device refuses what it cannot do, and does not say what it can.
const INLINE_BYTES_TO_TRY: [u32; 4] = [256, 128, 64, 0];
/// A packet is sent again after 4.096 µs × 2¹⁷, about 0.5 s, which a busy soft-RoCE peer can need.
const ACK_TIMEOUT_EXPONENT: u8 = 17;
const RETRIES: u8 = 7;
const HOP_LIMIT: u8 = 64;

pub(super) struct Unconnected {
    queue_pair: BasicQueuePair,
    pub endpoint: Endpoint,
    pub inline_bytes: usize,
}

impl Unconnected {
    pub fn new(
        device: &Device,
        completions: &Arc<BasicCompletionQueue>,
        send_depth: u32,
    ) -> Result<Self, FabricError> {
        let mut builder = device.domain.create_qp_builder();
        builder.setup_send_cq(completions.clone()).setup_recv_cq(completions.clone());
        builder.setup_max_send_wr(send_depth).setup_max_recv_wr(1);
        let mut build = |inline_bytes| {
            builder.setup_max_inline_data(inline_bytes).build().map(|built| (built, inline_bytes))
        };
        let [largest, smaller @ ..] = INLINE_BYTES_TO_TRY;
        let built = smaller.into_iter().fold(build(largest), |built, bytes| built.or_else(|_| build(bytes)));
        let (queue_pair, inline_bytes) = built.map_err(|error| device.queue_failure(error))?;
        let Choice { port, gid, mtu } = &device.choice;
        let endpoint = Endpoint {
            gid: *gid,
            lid: port.lid,
            mtu: *mtu,
            queue_pair: queue_pair.qp_number(),
            first_packet: u32::from_le_bytes(handshake::random()?) & NUMBER_MAX,
            reads_max: device.reads_max,
        };
        Ok(Self { queue_pair, endpoint, inline_bytes: inline_bytes as usize })
    }

    /// `access` is what the peer may do to this end.
    pub fn connect(
        self,
        device: &Device,
        peer: &Endpoint,
        access: AccessFlags,
    ) -> Result<BasicQueuePair, FabricError> {
        let Self { mut queue_pair, endpoint, .. } = self;
        let path = path::negotiate(&endpoint, peer)?;
        let port = device.choice.port.number;
        let mut address = AddressHandleAttribute::new();
        address.setup_port(port).setup_dest_lid(peer.lid);
        if path.global {
            address.setup_grh(&peer.gid.address.into(), 0, endpoint.gid.index as u8, HOP_LIMIT, 0);
        }
        let [mut init, mut receiving, mut sending] = std::array::from_fn(|_| QueuePairAttribute::new());
        init.setup_state(QueuePairState::Init)
            .setup_pkey_index(0)
            .setup_port(port)
            .setup_access_flags(access);
        receiving
            .setup_state(QueuePairState::ReadyToReceive)
            .setup_address_vector(&address)
            .setup_path_mtu(Mtu::from((path.mtu / 128).ilog2()))
            .setup_dest_qp_num(peer.queue_pair)
            .setup_rq_psn(peer.first_packet)
            .setup_max_dest_read_atomic(path.reads_max)
            // Required, but of no effect where nobody posts a SEND.
            .setup_min_rnr_timer(0);
        sending
            .setup_state(QueuePairState::ReadyToSend)
            .setup_sq_psn(endpoint.first_packet)
            .setup_timeout(ACK_TIMEOUT_EXPONENT)
            .setup_retry_cnt(RETRIES)
            .setup_rnr_retry(0)
            .setup_max_read_atomic(path.reads_max);
        [init, receiving, sending]
            .iter()
            .try_for_each(|step| queue_pair.modify(step))
            .map_err(explain)
            .attempting(format_args!(
                "connect from {} on {} to {} (choose a device and GID index that can reach it)",
                endpoint.gid.address, device.choice.port.device, peer.gid.address
            ))?;
        Ok(queue_pair)
    }
}
