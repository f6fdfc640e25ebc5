//! A log record that the server rejects is never called durable, and neither is anything that depends on it.

use std::sync::Arc;
use std::time::Duration;

use farleaf::{ErrorKind, FabricKind, Token};
use farleaf_common::protocol::coordinator::Describe;
use farleaf_common::protocol::memserver::{Flush, Hello, Welcome};
use farleaf_common::rpc::Caller;
use farleaf_common::{Result, Runtime, System};
use farleaf_fabric::{Batch, Fabric, InFlight, Link, Verb, block_on};
use farleaf_layout::{
    FRONTIER_ROW_BYTES, FrontierRow, LockToken, NODE_BYTES, REGION_BYTES, RecordWriter, ServerId, Stamp,
};
use farleaf_testkit::{Role, Spawned};

use crate::support::*;

const SERVER: Role = Role::Memserver(0);
const LIMIT: Duration = Duration::from_secs(60);
/// The last place for a leaf in the first region, which these small trees never reach.
const UNUSED_NODE: u64 = REGION_BYTES - NODE_BYTES as u64;

/// A client that writes log records by hand.
struct RawClient {
    caller: Caller,
    link: Box<dyn Link>,
    fabric: Arc<dyn Fabric>,
    welcome: Welcome,
}

impl RawClient {
    fn connect(cluster: &Spawned) -> Self {
        let runtime: Arc<dyn Runtime> = System::start(Token::default()).unwrap();
        let call = |role| block_on(Caller::connect(&runtime, "a server", &cluster.address(role))).unwrap();
        let cluster = block_on(call(Role::Coordinator).call(Describe, LIMIT)).unwrap().id;
        let fabric = farleaf_fabric::open(FabricKind::Tcp, &Default::default()).unwrap();
        let (caller, dialing) = (call(SERVER), fabric.dial().unwrap());
        let hello = Hello { cluster, server: ServerId(0), pid: 4242, previous: None, offer: dialing.offer() };
        let welcome = block_on(caller.call(hello, LIMIT)).unwrap();
        Self { caller, link: dialing.finish(&welcome.answer, "127.0.0.1").unwrap(), fabric, welcome }
    }

    fn batch(&self) -> Batch {
        self.fabric.buffers().borrow(farleaf_fabric::Role::Verify).unwrap()
    }

    /// Writes a record to the ring. The server may end the session at any moment, and then it does not arrive.
    fn log(&mut self, build: impl FnOnce(&mut RecordWriter<'_>)) -> Stamp {
        let (mut batch, Welcome { client_slot, position, nonce, map, .. }) =
            (self.batch(), &mut self.welcome);
        let stamp = Stamp::new(*client_slot, *position);
        let mut record = RecordWriter::new(batch.bytes_mut(), stamp);
        build(&mut record);
        let len = record.finish(*nonce);
        batch.push(Verb::Write { remote: map.ring_parts(*client_slot, *position, len)[0].0, local: 0, len });
        *position += len as u64;
        let _ = block_on(InFlight::post(&*self.link, batch));
        stamp
    }

    fn flush(&self) -> Result<u64> {
        block_on(self.caller.call(Flush, LIMIT))
    }

    fn is_durable(&self, stamp: Stamp) -> bool {
        let mut batch = self.batch();
        let remote = self.welcome.map.frontier_row(stamp.client_slot());
        batch.push(Verb::Read { remote, local: 0, len: FRONTIER_ROW_BYTES });
        let batch = block_on(InFlight::post(&*self.link, batch)).unwrap();
        stamp.position() < FrontierRow::parse(batch.bytes()).unwrap().frontier
    }
}

/// The raw clients send no heartbeats, and the log runs only when one of them asks for a flush.
fn start() -> Spawned {
    let setup = setup().servers(1).on(FabricKind::Tcp).coordinator_flag("--lease", "600s");
    setup.coordinator_flag("--flush-interval", "60s").start()
}

#[test]
fn a_rejected_record_that_changes_nothing_ends_only_its_own_session() {
    let cluster = start();
    let (client, mut faulty, observer) =
        (connect(&cluster), RawClient::connect(&cluster), RawClient::connect(&cluster));
    let past_the_end = faulty.welcome.map.data_bytes();
    let valid = faulty.log(|record| record.zero(UNUSED_NODE, 8));
    let rejected = faulty.log(|record| record.zero(past_the_end, 8));
    let later = faulty.log(|record| record.free(UNUSED_NODE, 1));
    assert!(faulty.flush().is_err());

    client.put("key", "value").unwrap();
    until("the session's end", || faulty.flush().is_err() && figures(&client)[0].clients == 2);
    observer.flush().unwrap();
    assert_eq!([valid, rejected, later].map(|stamp| observer.is_durable(stamp)), [true, false, false]);

    // The ring serves its next client.
    let mut next = RawClient::connect(&cluster);
    let stamp = next.log(|record| record.zero(UNUSED_NODE, 8));
    assert!(stamp.client_slot() == valid.client_slot() && next.flush().unwrap() > stamp.position());
}

#[test]
fn a_rejected_record_that_may_have_changed_memory_stops_the_log() {
    for is_change_in_a_later_record in [false, true] {
        let mut cluster = start();
        let client = connect(&cluster);
        client.put("key", "durable").unwrap();
        let (mut faulty, mut follower) = (RawClient::connect(&cluster), RawClient::connect(&cluster));
        let past_the_end = faulty.welcome.map.data_bytes();
        let rejected = faulty.log(|record| {
            if !is_change_in_a_later_record {
                record.zero(UNUSED_NODE, 8);
            }
            record.zero(past_the_end, 8);
        });
        let later = faulty.log(|record| record.zero(UNUSED_NODE, 8));
        let token = LockToken::new(follower.welcome.client_slot, 1);
        let following = follower.log(|record| {
            record.locked(UNUSED_NODE, token, later);
            record.zero(UNUSED_NODE, 8);
        });
        assert!(follower.flush().is_err());

        // A reader that has seen one of these stamps asks for a flush, and then looks at the frontier table.
        let reader = RawClient::connect(&cluster);
        let error = reader.flush().unwrap_err();
        assert!(error.kind() == ErrorKind::Storage && error.to_string().contains("process 4242"), "{error}");
        assert_eq!([rejected, later, following].map(|stamp| reader.is_durable(stamp)), [false; 3]);
        assert!(http_get(&cluster, SERVER, "/ready").contains("rejected"));
        let newcomer = connect(&cluster);
        assert_eq!(newcomer.put("key", "refused").unwrap_err().kind(), ErrorKind::Storage);
        assert_eq!(newcomer.get("key").unwrap().unwrap(), b"durable");

        cluster.restart(SERVER);
        let client = connect(&cluster);
        client.put("later", "durable").unwrap();
        assert_holds(&client, &["key", "later"].map(|key| (key.into(), "durable".into())).into());
        assert_sound(&client);
    }
}
