//! A deadline that is extended through one compute process just as it passes, while another process reads the key.

use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use farleaf::{Durability, FabricKind};
use farleaf_testkit::Role;

use crate::client::Redis;
use crate::support::spawned;

/// How often each way of extending a deadline must come in time, and how often too late.
const OUTCOMES_OF_EACH_KIND: u32 = 40;

fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap()
}

fn sleep_until(moment: Duration) {
    thread::sleep(moment.saturating_sub(now()));
}

#[test]
fn a_key_that_was_seen_expired_does_not_come_back() {
    let cluster = spawned(2).servers(1).on(FabricKind::Tcp).durability(Durability::None).start();
    let [mut writer, mut reader] = [0, 1].map(|index| Redis::connect(&cluster.address(Role::Compute(index))));
    let extensions: [&[&str]; 4] = [
        &["PERSIST key"],
        &["PEXPIRE key 600000"],
        &["GETEX key PERSIST"],
        &["MULTI", "PERSIST key", "EXEC"],
    ];
    for extension in extensions {
        // How long before the deadline the extension is sent. It shrinks after each one that came in time and
        // grows after each one that came too late, so it stays at the edge however loaded the machine is.
        let (mut lead, mut in_time, mut too_late) = (Duration::from_micros(200), 0, 0);
        while in_time.min(too_late) < OUTCOMES_OF_EACH_KIND {
            assert!(in_time + too_late < 5000, "{extension:?}: {in_time} in time and {too_late} too late");
            let deadline_ms = (now() + 2 * lead).as_millis() as u64 + 2;
            let deadline = Duration::from_millis(deadline_ms);
            writer.run([format!("SET key value PXAT {deadline_ms}")]);
            let was_seen_gone = thread::scope(|scope| {
                scope.spawn(|| {
                    sleep_until(deadline - lead);
                    writer.run(extension);
                });
                sleep_until(deadline);
                reader.ask("EXISTS key").number() == 0
            });
            if reader.ask("EXISTS key").number() == 1 {
                assert!(!was_seen_gone, "{extension:?} brought an expired key back");
                (lead, in_time) = (lead * 7 / 8, in_time + 1);
            } else {
                (lead, too_late) = (lead * 8 / 7 + Duration::from_micros(1), too_late + 1);
            }
        }
    }
}
