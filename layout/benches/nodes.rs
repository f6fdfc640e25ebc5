//! The CPU's share of a get or a put: searching nodes, checksums, and encoding a log record.

use std::hint::black_box;

use criterion::Criterion;
use farleaf_layout::{
    ClientSlot, Edit, Entry, Form, Geometry, Header, Inner, LockToken, NODE_BYTES, Node, NodeRef, Op, Ops,
    Patch, RecordWriter, Rewrite, Shape, Stamp, Stored, Target, TreeId, mix, write_node,
};

const GEOMETRY: Geometry = Geometry::STANDARD;

fn keys(count: u64) -> Vec<Vec<u8>> {
    (0..count).map(|index| format!("user{:020}", mix(index)).into_bytes()).collect()
}

fn image_of(node: NodeRef, height: u8, keys: &[Vec<u8>], stored: Stored<'_>) -> Vec<u8> {
    let entries = Vec::from_iter(keys.iter().map(|key| (&key[..], stored)));
    let (mut buffer, mut image) = ([0; 2 * NODE_BYTES], vec![0; NODE_BYTES]);
    let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
    write_node(
        &mut record,
        &GEOMETRY,
        node,
        &Rewrite { shape: Shape { height, ..Shape::EMPTY_ROOT }, entries: &entries },
    );
    for op in Ops::new(record.ops(), u64::MAX) {
        let Ok(Op::Write { offset, bytes }) = op else { panic!("{op:?}") };
        image[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }
    image
}

fn main() {
    let (node, value) = (NodeRef::built_in_root(1, TreeId::DEFAULT), Stored::plain(&[7; 100]));
    let (records, separators) = (keys(40), keys(110));
    let leaf = image_of(node, 0, &records, value);
    let parent = image_of(node, 1, &separators, Stored { form: Form::CHILD, bytes: &node.to_bytes() });
    let (whole, inner) =
        (Node::parse(&leaf, node).unwrap(), Inner::new(&Node::parse(&parent, node).unwrap()).unwrap());
    let (header, entry) = (whole.header, whole.find(&records[20]).unwrap());

    let mut criterion = Criterion::default().configure_from_args();
    let mut probes = separators.iter().cycle();
    criterion.bench_function("search/inner node", |bencher| {
        bencher.iter(|| inner.find(Target::Key(probes.next()?)))
    });
    criterion.bench_function("search/leaf", |bencher| {
        bencher.iter(|| header.candidates(GEOMETRY.fingerprint(black_box(entry.key))));
    });
    criterion.bench_function("checksum/entry", |bencher| {
        bencher.iter(|| Entry::parse(black_box(&leaf), node, entry.slot).is_some())
    });
    criterion.bench_function("checksum/header", |bencher| {
        bencher.iter(|| Header::parse(black_box(&leaf), node).is_ok())
    });
    criterion.bench_function("checksum/leaf", |bencher| {
        bencher.iter(|| Node::parse(black_box(&leaf), node).is_ok())
    });
    for (name, key, old) in
        [("log/update", entry.key, Some(entry)), ("log/insert", b"a key that is not there.", None)]
    {
        let (edits, mut buffer) = ([Edit { key, old, new: Some(value) }], [0; 1024]);
        criterion.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut patch = Patch::new(&header, &header.shape, black_box(&edits));
                patch.plan(&GEOMETRY).unwrap();
                let mut record = RecordWriter::new(black_box(&mut buffer), Stamp::ORIGIN);
                record.locked(node.offset(), LockToken::new(ClientSlot(0), 1), header.stamp);
                patch.write(&mut record);
                record.finish(1)
            });
        });
    }
}
