//! Joining, reports, and the use of regions.

use farleaf_common::ErrorKind;
use farleaf_common::protocol::coordinator::RegionUse;

use super::*;
use crate::state::IDLE_REPORTS;

#[test]
fn a_server_keeps_its_id_and_regions_at_a_new_address_and_may_only_grow() {
    let mut rig = Rig::new(3);
    assert_eq!(rig.report(|report| report.want = 1).regions, [1]);
    assert_eq!(rig.proposer.join(join(2, "b:1", 1)).unwrap().server, ServerId(1));
    rig.restart();
    assert_eq!(rig.proposer.join(join(1, "a:1", 2)).unwrap_err().kind(), ErrorKind::InvalidInput);
    let joined = rig.proposer.join(join(1, "c:1", 5)).unwrap();
    assert_eq!((joined.server, joined.incarnation, joined.regions), (SERVER, 3, vec![0, 1]));
    assert_eq!(rig.proposer.members()[0].address, "c:1");
    assert_eq!(rig.place(1, 48 * MIB).offset, 32 * MIB);
}

#[test]
fn a_late_copy_of_a_join_is_no_restart() {
    let (mut rig, request) = (Rig::new(3), join(1, "a:1", 3));
    rig.report.order.0 = rig.proposer.join(request.clone()).unwrap().incarnation;
    assert_eq!(rig.proposer.join(request).unwrap().incarnation, rig.report.order.0);
    assert_eq!(rig.report(|report| report.want = 1).regions, [1]);
}

#[test]
fn a_late_join_of_a_dead_run_does_not_replace_the_live_one() {
    for is_restarted in [false, true] {
        let mut rig = Rig::new(3);
        let [dead, live] =
            ["a:1", "b:1"].map(|address| Join { run: rig.proposer.next_epoch(), ..join(1, address, 3) });
        rig.report.order.0 = rig.proposer.join(live).unwrap().incarnation;
        if is_restarted {
            rig.restart();
        }
        assert_eq!(rig.proposer.join(dead).unwrap_err().kind(), ErrorKind::Conflict);
        assert_eq!(rig.proposer.members()[0].address, "b:1");
        assert_eq!(rig.report(|report| report.want = 1).regions, [1]);
    }
}

#[test]
fn a_run_that_a_dead_one_has_overtaken_joins_with_a_new_epoch() {
    let mut proposer = Rig::new(3).proposer;
    let [dead, live] = [(); 2].map(|()| Join { run: proposer.next_epoch(), ..join(1, "a:1", 3) });
    let overtaken_by = proposer.join(dead).unwrap().incarnation;
    assert_eq!(proposer.join(live.clone()).unwrap_err().kind(), ErrorKind::Conflict);
    let again = Join { run: proposer.next_epoch(), ..live };
    assert!(proposer.join(again).unwrap().incarnation > overtaken_by);
}

#[test]
fn a_server_without_its_data_is_refused_or_marked_lost() {
    assert_eq!(Rig::new(1).proposer.join(join(2, "a:1", 1)).unwrap_err().kind(), ErrorKind::DataLost);
    let mut proposer = Proposer::new(State::new(fixed(false)));
    assert!(!proposer.join(join(1, "a:1", 1)).unwrap().lost);
    assert!(proposer.join(join(2, "a:1", 1)).unwrap().lost);
    assert!(proposer.join(join(2, "a:1", 1)).unwrap().lost);
}

#[test]
fn a_lost_grant_is_taken_back_and_a_stale_report_is_refused() {
    let mut rig = Rig::new(3);
    assert_eq!(rig.report(|report| report.want = 5).regions, [1, 2]);
    assert_eq!(rig.proposer.report(rig.report.clone()).unwrap_err().kind(), ErrorKind::Refused);
    rig.report(|report| report.keep.push(2));
    assert_eq!(
        rig.proposer.list_regions(SERVER).unwrap(),
        [(0, RegionUse::Allocator), (2, RegionUse::Allocator)]
    );
    rig.proposer.join(join(1, "a:1", 3)).unwrap();
    rig.report.order.1 += 1;
    assert_eq!(rig.proposer.report(rig.report.clone()).unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn a_region_is_freed_only_when_its_owner_has_gone_no_key_is_left_and_its_server_has_released_it() {
    let mut rig = Rig::new(2);
    let vacated = |rig: &mut Rig| rig.report(|report| report.vacate = Vacate::All).vacated;
    rig.store(1, "key", MIB);
    rig.place(1, MIB);
    assert!(rig.delete("key"));
    assert_eq!(vacated(&mut rig), []);
    rig.store(2, "key", MIB);
    rig.report_sessions(2, &[]);
    assert_eq!(vacated(&mut rig), []);
    assert!(rig.delete("key"));
    assert_eq!(vacated(&mut rig), [1]);

    rig.restart();
    assert_eq!(rig.reserve(3, 0, MIB).unwrap().ranges, []);
    let grant = rig.report(|report| report.want = 1);
    assert_eq!((grant.regions, grant.vacated), (vec![], vec![1]));
    assert_eq!(rig.report(|report| (report.want, report.released) = (1, vec![1])).regions, [1]);
}

#[test]
fn an_empty_region_stays_with_objects_until_it_is_idle_or_needed() {
    let mut rig = Rig::new(3);
    for _ in 0..2 {
        rig.store(1, "key", 32 * MIB);
        rig.delete("key");
        for _ in 0..IDLE_REPORTS {
            assert_eq!(rig.report(|report| report.vacate = Vacate::Idle).vacated, []);
        }
    }
    assert_eq!(rig.report(|report| report.want = 1).vacated, [1]);
    assert_eq!(rig.report(|report| report.vacate = Vacate::Idle).vacated, [1, 2]);
}
