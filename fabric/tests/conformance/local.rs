//! The parts that need no link.

use std::collections::HashSet;

use farleaf_fabric::{BufferPool, FabricKind, Memory, Role, Verb};

#[test]
fn a_returned_batch_keeps_its_bytes_and_loses_its_verbs() {
    let (pool, other) = (BufferPool::unregistered(), BufferPool::unregistered());
    let mut batch = pool.borrow(Role::Level(7)).unwrap();
    batch.bytes_mut()[0] = 9;
    batch.push(Verb::Read { remote: 0, local: 0, len: 8 });
    drop(batch);
    assert_eq!(other.borrow(Role::Level(7)).unwrap().bytes()[0], 0);
    assert_eq!(pool.borrow(Role::FindParent(7)).unwrap().bytes()[0], 0);
    let batch = pool.borrow(Role::Level(200)).unwrap();
    drop(pool);
    assert_eq!((batch.bytes()[0], batch.verbs().len()), (9, 0));
}

#[test]
fn a_pool_grows_only_to_what_is_in_flight() {
    let pool = BufferPool::unregistered();
    for role in [Role::Leaf, Role::Record, Role::Scan, Role::Bulk] {
        let mut buffers = HashSet::new();
        for _ in 0..3 {
            let batches: Vec<_> = (0..10).map(|_| pool.borrow(role).unwrap()).collect();
            assert!(batches.iter().all(|batch| batch.bytes().len() == role.bytes()));
            buffers.extend(batches.iter().map(|batch| batch.bytes().as_ptr().addr()));
        }
        assert_eq!(buffers.len(), 10);
        assert!(buffers.iter().all(|address| address % 8 == 0));
    }
}

#[test]
fn memory_copies_to_and_from_unaligned_slices() {
    let memory = Memory::anonymous(4096).unwrap();
    let bytes: Vec<u8> = (0..=255).collect();
    memory.write(8, &bytes[3..203]);
    let mut back = [0; 201];
    memory.read(8, &mut back[1..]);
    assert_eq!(back[1..], bytes[3..203]);
}

#[test]
#[should_panic(expected = "out of range")]
fn memory_panics_out_of_bounds() {
    Memory::anonymous(4096).unwrap().write(4088, &[0; 16]);
}

#[test]
fn fabric_names_parse_back() {
    for kind in [FabricKind::Shm, FabricKind::Tcp, FabricKind::Verbs] {
        assert_eq!(kind.to_string().parse(), Ok(kind));
    }
    assert!("rdma".parse::<FabricKind>().unwrap_err().to_string().contains("one of shm, tcp, verbs"));
}
