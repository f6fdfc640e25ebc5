//! Every parser, on damaged bytes and on malformed bytes that have valid checksums.

use farleaf_layout::*;
use fastrand::Rng;

const ROUNDS: usize = 4000;
const DATA_BYTES: u64 = 2 * REGION_BYTES;
const GEOMETRY: Geometry = Geometry::STANDARD;
const NODE: NodeRef = NodeRef { address: Address::DEFAULT_ROOT, generation: 77 };

/// Changes one to three bytes of `bytes`, mostly to the edges of their range.
fn mutate(random: &mut Rng, bytes: &mut [u8]) {
    for _ in 0..random.usize(1..=3) {
        let at = random.usize(..bytes.len());
        bytes[at] = [0, 0xff, bytes[at] ^ 1 << random.u8(..8), random.u8(..)][random.usize(..4)];
    }
}

fn set_word(bytes: &mut [u8], at: usize, word: u64) {
    bytes[at..at + 8].copy_from_slice(&word.to_le_bytes());
}

/// A fuzz test that always or never gets past the checks has tested half of its parser.
#[track_caller]
fn expect_both_outcomes(accepted: usize) {
    assert!((ROUNDS / 20..ROUNDS * 19 / 20).contains(&accepted), "{accepted} of {ROUNDS} were accepted");
}

/// Runs the record that `build` makes on the image of [`NODE`].
fn apply(image: &mut [u8], build: impl FnOnce(&mut RecordWriter<'_>)) {
    let mut buffer = vec![0; GEOMETRY.record_bytes_max()];
    let mut record = RecordWriter::new(&mut buffer, Stamp::new(ClientSlot(1), 64));
    build(&mut record);
    for op in Ops::new(record.ops(), DATA_BYTES) {
        match op.unwrap() {
            Op::Write { offset, bytes } => image[offset as usize..][..bytes.len()].copy_from_slice(bytes),
            Op::Zero { offset, len } => image[offset as usize..][..len].fill(0),
            other => panic!("{other:?} changes no node"),
        }
    }
}

fn sample_node() -> Vec<u8> {
    let entries =
        [(&b"b"[..], Stored::plain(b"")), (b"cc", Stored::plain(b"value")), (b"d", Stored::plain(&[7; 40]))];
    let shape = Shape { low: b"a", right: Some(Right { node: NODE, fence: b"zz" }), ..Shape::EMPTY_ROOT };
    let mut image = vec![0; NODE_BYTES];
    apply(&mut image, |record| write_node(record, &GEOMETRY, NODE, &Rewrite { shape, entries: &entries }));
    image
}

fn mutate_node(random: &mut Rng, image: &mut [u8]) {
    let part = [0..136, 104..136, NODE_BYTES - 128..NODE_BYTES][random.usize(..3)].clone();
    mutate(random, &mut image[part]);
}

/// Gives whatever is in `image` the checks and the digest that a writer would have.
fn fix_checksums(image: &mut [u8]) {
    let seed = |offset: usize| NODE.generation ^ (NODE.address.word() + offset as u64);
    let Ok(header) = Header::parse_unchecked(image, NODE) else { return };
    let (len, slots, mut digest) = (header.bytes(), header.slots().collect::<Vec<_>>(), 0u64);
    for slot in slots.into_iter().filter(|slot| slot.bytes() > 0) {
        let Some(entry) = image.get_mut(slot.range()) else { continue };
        let check = checksum(&entry[8..], seed(slot.offset()));
        set_word(entry, 0, check);
        digest = digest.wrapping_add(check);
    }
    set_word(image, 24, digest);
    let check = checksum(&image[32..len], checksum(&image[16..32], seed(0)));
    set_word(image, 8, check);
}

#[test]
fn fuzz_a_damaged_node_is_never_misread() {
    let (mut random, sample) = (Rng::with_seed(1), sample_node());
    let sound = Node::parse(&sample, NODE).unwrap();
    for _ in 0..ROUNDS {
        let mut image = sample.clone();
        mutate_node(&mut random, &mut image);
        image.truncate(if random.u8(..8) == 0 { random.usize(..200) } else { NODE_BYTES });
        if let Ok(header) = Header::parse(&image, NODE) {
            assert_eq!((header.shape, header.stamp), (sound.header.shape, sound.header.stamp));
        }
        if let Ok(node) = Node::parse(&image, NODE) {
            assert_eq!(node.sorted(), sound.sorted());
        }
        for entry in sound.entries() {
            let found = Entry::parse(&image, NODE, entry.slot);
            assert!(found.is_none_or(|found| (found.key, found.stored) == (entry.key, entry.stored)));
        }
    }
}

#[test]
fn fuzz_a_malformed_node_that_is_accepted_can_be_edited() {
    let (mut random, sample, mut accepted) = (Rng::with_seed(2), sample_node(), 0);
    for _ in 0..ROUNDS {
        let mut image = sample.clone();
        mutate_node(&mut random, &mut image);
        fix_checksums(&mut image);
        let edits = [Edit { key: b"new key", old: None, new: Some(Stored::plain(b"new value")) }];
        let Ok(header) = Header::parse(&image, NODE) else { continue };
        let mut patch = Patch::new(&header, &header.shape, &edits);
        let Ok(()) = patch.plan(&GEOMETRY) else { continue };
        let mut edited = image.clone();
        apply(&mut edited, |record| patch.write(record));
        if let Ok(node) = Node::parse(&image, NODE) {
            accepted += 1;
            let after = Node::parse(&edited, NODE).unwrap();
            assert_eq!(after.find(b"new key").map(|entry| entry.stored), edits[0].new);
            assert_eq!(after.entries().count(), node.entries().count() + 1);
        }
    }
    expect_both_outcomes(accepted);
}

#[test]
fn fuzz_values_and_intents_mean_what_they_encode() {
    let mut list = Vec::new();
    for offset in [64, REGION_BYTES - 64] {
        Piece { address: Address::new(ServerId(1), offset), generation: 3, check: 4, len: 40 }
            .encode(&mut list);
    }
    let large =
        Value { tag: 1, expires_ms: Some(9), body: Body::Extent(Pieces::parse(&list).unwrap()) }.encode();
    let small = Value { tag: 0, expires_ms: Some(9), body: Body::Inline(b"x") }.encode();
    let intent =
        Intent { transaction: TransactionId([5; 16]), old: Some(large.get()), new: Some(small.get()) };
    let child = StoredBuf::from(Stored { form: Form::CHILD, bytes: &NODE.to_bytes() });
    let (samples, mut random, mut accepted) = ([intent.encode(), large, small, child], Rng::with_seed(3), 0);
    for round in 0..ROUNDS {
        let sample = samples[round % 4].get();
        let mut bytes = sample.bytes.to_vec();
        mutate(&mut random, &mut bytes);
        bytes.truncate(random.usize(..bytes.len() * 3));
        let stored =
            Stored { bytes: &bytes, ..if random.bool() { sample } else { samples[random.usize(..4)].get() } };
        let (value, intent, child) = (Value::parse(stored), Intent::parse(stored), stored.child());
        let meanings =
            [value.is_some(), intent.is_some(), child.is_some()].into_iter().filter(|&is| is).count();
        assert!(meanings <= 1, "{stored:?}");
        accepted += meanings;
        value.inspect(|value| assert_eq!(value.encode().get(), stored));
        intent.inspect(|intent| assert_eq!(Intent::parse(intent.encode().get()), Some(*intent)));
        child.inspect(|child| assert_eq!(child.to_bytes(), stored.bytes));
        assert!(
            stored
                .pieces()
                .all(|piece| piece.address.offset() % REGION_BYTES + piece.len as u64 <= REGION_BYTES)
        );
    }
    expect_both_outcomes(accepted);
}

#[test]
fn fuzz_the_head_of_a_piece_stays_inside_its_bytes() {
    let (mut random, mut accepted) = (Rng::with_seed(4), 0);
    for _ in 0..ROUNDS {
        let mut bytes = PieceHead { generation: 3, key: b"some key" }.to_bytes();
        mutate(&mut random, &mut bytes);
        bytes.truncate(random.usize(..100));
        if let Some(head) = PieceHead::parse(&bytes) {
            accepted += 1;
            assert_eq!(head.to_bytes()[..16 + head.key.len()], bytes[..16 + head.key.len()]);
        }
    }
    expect_both_outcomes(accepted);
}

fn sample_record(stamp: Stamp, nonce: u64) -> Vec<u8> {
    let mut buffer = vec![0; 256];
    let mut record = RecordWriter::new(&mut buffer, stamp);
    record.locked(NODE_BYTES as u64, LockToken::new(ClientSlot(1), 2), Stamp::ORIGIN);
    record.write(REGION_BYTES - 16, 16);
    record.free_node(NODE, 384);
    record.claim(&Allocation::of_node(NODE, TreeId(3)));
    record.claim(&Allocation {
        offset: DATA_BYTES - 64,
        bytes: 64,
        generation: 1,
        tree: TreeId(3),
        is_node: false,
    });
    record.retain(0, 5);
    record.release(1);
    let len = record.finish(nonce);
    buffer[..len].to_vec()
}

#[test]
fn fuzz_only_the_whole_record_of_this_place_opens() {
    let (mut random, stamp) = (Rng::with_seed(5), Stamp::new(ClientSlot(2), 4096));
    let sample = sample_record(stamp, 9);
    assert!(open_record(&sample, stamp, 9).is_some());
    assert_eq!(
        [open_record(&sample, stamp, 8), open_record(&sample, Stamp::new(ClientSlot(2), 8192), 9)],
        [None; 2]
    );
    for _ in 0..ROUNDS {
        let mut record = sample.clone();
        mutate(&mut random, &mut record);
        let len = record_bytes(record.first_chunk().unwrap(), 1024);
        assert!(len.is_none_or(|len| (RECORD_HEADER_BYTES..=1024).contains(&len) && len % 8 == 0));
        record.truncate(random.usize(..sample.len() * 4));
        assert_eq!(open_record(&record, stamp, 9).is_some(), record == sample);
    }
}

#[test]
fn fuzz_operations_stay_inside_one_data_region() {
    let (mut random, sample, mut accepted) = (Rng::with_seed(6), sample_record(Stamp::ORIGIN, 0), 0);
    for _ in 0..ROUNDS {
        let mut ops = sample[RECORD_HEADER_BYTES..].to_vec();
        mutate(&mut random, &mut ops);
        ops.truncate(random.usize(..sample.len() * 4));
        accepted += usize::from(Ops::new(&ops, DATA_BYTES).all(|op| op.is_ok()));
        for op in Ops::new(&ops, DATA_BYTES).flatten() {
            let (offset, len, unit) = match op {
                Op::Locked { offset, .. } | Op::Retain { offset, .. } => (offset, NODE_BYTES, NODE_BYTES),
                Op::Write { offset, bytes } => (offset, bytes.len(), 8),
                Op::Zero { offset, len } => (offset, len, 8),
                Op::Claim(found) => {
                    (found.offset, found.bytes as usize, if found.is_node { NODE_BYTES } else { 8 })
                }
                Op::Free { offset, .. } => (offset, 8, 8),
                Op::Release { offset } => (offset, REGION_BYTES as usize, REGION_BYTES as usize),
            };
            let last = offset + len as u64 - 1;
            assert!(last < DATA_BYTES && last / REGION_BYTES == offset / REGION_BYTES, "{op:?}");
            assert!(offset % unit as u64 == 0 && len % unit == 0, "{op:?}");
        }
    }
    expect_both_outcomes(accepted);
}

#[test]
fn fuzz_a_torn_frontier_row_is_never_misread() {
    let mut random = Rng::with_seed(7);
    for _ in 0..ROUNDS {
        let row = FrontierRow { frontier: random.u64(..), pid: random.u32(..), is_local_pid: random.bool() };
        let epochs = Epochs {
            current: random.u64(..1 << 63),
            newest_open: random.u64(..),
            is_opening_snapshot: random.bool(),
        };
        let [row_bytes, epoch_bytes] = [row.to_bytes(), epochs.to_bytes()].map(|sound| {
            let mut bytes = sound.to_vec();
            if random.bool() {
                mutate(&mut random, &mut bytes);
            }
            bytes.truncate(random.usize(..100));
            (bytes == sound, bytes)
        });
        assert_eq!(FrontierRow::parse(&row_bytes.1), row_bytes.0.then_some(row));
        assert_eq!(Epochs::parse(&epoch_bytes.1), epoch_bytes.0.then_some(epochs));
    }
}
