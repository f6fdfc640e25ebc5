//! The space, keys and pins of objects.

use farleaf_common::ErrorKind;

use super::*;

#[test]
fn the_first_registration_wins_and_the_loser_keeps_its_space_until_it_reconciles() {
    let mut rig = Rig::new(2);
    let (first, second) = (rig.place(1, MIB), rig.place(2, MIB));
    assert_eq!((rig.register(1, 0, "key", first), rig.register(2, 0, "key", second)), (Ok(true), Ok(false)));
    assert_eq!(rig.lookup(2, 0, "key"), Some(Found::Pinned(first)));
    assert_eq!((rig.figures().object_bytes, rig.figures().reserved_bytes), (MIB, MIB));
    rig.reconcile(2, 1, vec![], vec![]);
    assert_eq!((rig.figures().object_bytes, rig.figures().reserved_bytes), (MIB, 0));
}

#[test]
fn a_restart_mistakes_nobody_for_dead_and_revives_nobody() {
    let mut rig = Rig::new(2);
    let (living, dead) = (rig.place(1, MIB), rig.place(2, MIB));
    let newer_than_the_report = rig.place(3, MIB);
    rig.restart();
    rig.report_sessions(2, &[1]);
    rig.restart();
    assert_eq!(rig.reserve(2, 0, MIB).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(rig.register(2, 0, "b", dead).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(rig.register(1, 0, "a", living), Ok(true));
    assert_eq!(rig.register(3, 0, "c", newer_than_the_report), Ok(true));
    assert_eq!(rig.lookup(2, 0, "a"), Some(Found::Unpinned(SERVER)));
    assert_eq!(rig.place(4, MIB), dead);
}

#[test]
fn a_server_that_restarts_ends_every_earlier_session() {
    let mut rig = Rig::new(2);
    rig.place(1, MIB);
    let incarnation = rig.proposer.join(join(1, "a:1", 2)).unwrap().incarnation;
    rig.report.order.0 = incarnation;
    rig.report(|report| report.sessions.newest = SessionId { incarnation, number: 0 });
    assert_eq!(rig.figures().reserved_bytes, 0);
}

#[test]
fn a_deleted_object_is_freed_with_its_last_pin() {
    let mut rig = Rig::new(2);
    let offset = rig.store(1, "key", MIB).offset;
    rig.unpin(2, 0, &[]);
    rig.unpin(3, 0, &[]);
    let logged = rig.proposer.proposed.len();
    for reader in [2, 2, 3] {
        rig.lookup(reader, 0, "key");
    }
    assert_eq!(rig.proposer.proposed.len(), logged, "a pin is not logged");
    assert!(rig.delete("key") && !rig.delete("key"));
    rig.unpin(2, 0, &[offset]);
    rig.report_sessions(3, &[1, 2]);
    assert_eq!((rig.figures().pins, rig.figures().object_bytes), (1, MIB));
    rig.unpin(2, 0, &[offset]);
    assert_eq!((rig.figures().pins, rig.figures().object_bytes), (0, 0));
}

#[test]
fn after_a_restart_nothing_is_freed_until_every_session_has_stated_its_pins() {
    let mut rig = Rig::new(2);
    let pinned = rig.store(1, "pinned", MIB);
    rig.store(1, "other", 2 * MIB);
    rig.lookup(2, 0, "pinned");
    rig.restart();
    assert!(rig.delete("pinned") && rig.delete("other"));
    assert!(rig.unpin(1, 0, &[]), "it is told to reconcile");
    rig.reconcile(1, 1, vec![], vec![]);
    assert!(!rig.unpin(1, 2, &[]));
    assert_eq!(rig.figures().deleted_bytes, 3 * MIB);
    rig.reconcile(2, 1, vec![], vec![(pinned.offset, 1)]);
    assert_eq!(rig.figures().deleted_bytes, MIB);
}

#[test]
fn a_request_that_was_given_up_cannot_undo_a_later_one() {
    let mut rig = Rig::new(2);
    let (object, late) = (rig.store(1, "key", MIB), rig.place(1, MIB));
    rig.reconcile(1, 1, vec![], vec![]);
    assert_eq!(rig.reserve(1, 4, MIB).unwrap().ranges, [late.range()]);
    rig.lookup(1, 4, "key");

    assert_eq!(rig.register(1, 0, "late", late).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(rig.reserve(1, 2, MIB).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(rig.lookup(1, 2, "key"), Some(Found::Unpinned(SERVER)));
    rig.unpin(1, 2, &[object.offset]);
    rig.reconcile(1, 3, vec![], vec![]);
    assert_eq!((rig.figures().reserved_bytes, rig.figures().pins), (MIB, 1));
}

#[test]
fn a_batch_with_one_bad_object_registers_none() {
    let mut rig = Rig::new(2);
    let (offset, foreign) = (rig.place(1, 256).offset, rig.place(2, 64));
    let object = |key: &[u8], at| Registration { key: key.to_vec(), written: Some((holder(1).session, at)) };
    for bad in [
        object(b"overlaps", location(offset + 64, 1)),
        object(b"foreign", foreign),
        object(b"unaligned", location(offset + 136, 8)),
        object(b"nothing", location(offset + 128, 0)),
        object(b"far", location(u64::MAX - 63, 128)),
        object(&[0; 1025], location(offset + 128, 8)),
    ] {
        let objects = vec![object(b"good", location(offset, 65)), bad];
        assert_eq!(
            rig.proposer.register(Register { round: 0, objects }).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
        assert_eq!(rig.proposer.statistics().objects, 0);
    }
    for bytes in [0, 65, (1 << 30) + 64] {
        assert_eq!(rig.reserve(1, 0, bytes).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_large_object_takes_a_run_and_waiting_is_advised_only_if_it_can_help() {
    let mut rig = Rig::new(4);
    assert_eq!(rig.place(1, 40 * MIB).range(), 24 * MIB..64 * MIB);
    assert_eq!(rig.figures().object_regions, 3);
    let mut advice = |session, bytes| rig.reserve(session, 0, bytes).unwrap().worth_waiting;
    assert_eq!([advice(1, 9 * MIB), advice(2, 9 * MIB), advice(2, 49 * MIB)], [false, true, false]);
}
