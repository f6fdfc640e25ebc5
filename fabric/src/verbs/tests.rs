use std::sync::Arc;
use std::time::Duration;

use rdma_mummy_sys::{
    ibv_access_flags, ibv_qp_attr, ibv_qp_attr_mask as Mask, ibv_qp_init_attr, ibv_query_qp,
};

use super::completions::CompletionQueue;
use super::queue_pair::QueuePair;
use super::survey::Survey;
use crate::{VerbsOptions, rdma};

#[test]
#[ignore = "needs an RDMA device"]
fn the_driver_has_the_requested_settings() {
    let options = VerbsOptions {
        traffic_class: Some(104),
        service_level: Some(3),
        partition_key: Some(0x7fff),
        ack_timeout: Some(Duration::from_millis(60)),
        ..VerbsOptions::default()
    };
    let survey = Survey::take(&options, &[]).unwrap();
    let mut local = rdma::choose(&survey.ports, &options).unwrap();
    // Within an InfiniBand subnet there is otherwise no header to carry the traffic class.
    local.port.requires_grh = true;
    let completions = Arc::new(CompletionQueue::new(survey.device_of(&local), 8, None).unwrap());
    let mut queue_pair = QueuePair::new(&completions, 8).unwrap();
    let itself = queue_pair.endpoint(&local).unwrap();
    queue_pair.connect(&local, &options, [&itself, &itself], ibv_access_flags(0)).unwrap();

    let mask = Mask::IBV_QP_AV | Mask::IBV_QP_TIMEOUT | Mask::IBV_QP_PKEY_INDEX | Mask::IBV_QP_CAP;
    // SAFETY: the queue pair is alive, and both are C structures of integers and pointers.
    let found = unsafe {
        let (mut found, mut initial): (ibv_qp_attr, ibv_qp_init_attr) = std::mem::zeroed();
        assert_eq!(ibv_query_qp(queue_pair.handle.get(), &mut found, mask.0.cast_signed(), &mut initial), 0);
        found
    };
    assert_eq!((found.ah_attr.grh.traffic_class, found.timeout), (104, 14));
    assert_eq!(local.port.partition_keys[usize::from(found.pkey_index)] & 0x7fff, 0x7fff);
    assert!(queue_pair.inline_bytes <= found.cap.max_inline_data);
}
