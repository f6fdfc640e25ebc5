//! Creating and dropping buckets.

use farleaf_common::ErrorKind;
use farleaf_common::protocol::coordinator::{BucketName, CreateBucket, DropBucket, TreeRef};
use farleaf_layout::{NodeRef, TreeId};

use super::*;

fn name(name: &str, hidden: bool) -> BucketName {
    BucketName { hidden, name: name.to_owned() }
}

fn begin(rig: &mut Rig) -> TreeRef {
    let id = rig.proposer.begin_tree();
    TreeRef { id, root: NodeRef::built_in_root(7, id) }
}

#[test]
fn the_first_creation_of_a_name_wins() {
    let mut rig = Rig::new(1);
    let (first, second) = (begin(&mut rig), begin(&mut rig));
    rig.proposer.create_bucket(CreateBucket { name: name("a", false), tree: first }).unwrap();
    rig.restart();
    let again = rig.proposer.create_bucket(CreateBucket { name: name("a", false), tree: second });
    assert_eq!(again.unwrap_err().kind(), ErrorKind::AlreadyExists);
    rig.proposer.create_bucket(CreateBucket { name: name("a", true), tree: second }).unwrap();
    assert_eq!(rig.proposer.open_bucket(&name("a", false)), Some(first));
    assert_eq!(rig.proposer.statistics().buckets, 1);
}

#[test]
fn a_dropped_tree_is_listed_until_it_is_forgotten_and_its_id_never_returns() {
    let mut rig = Rig::new(1);
    let tree = begin(&mut rig);
    rig.proposer.create_bucket(CreateBucket { name: name("a", false), tree }).unwrap();
    rig.proposer.forget_tree(tree.id);
    assert!(!rig.proposer.discard_tree_if_unnamed(tree.id));
    let drop = DropBucket { name: name("a", false), tree: tree.id };
    assert_eq!(rig.proposer.drop_bucket(drop.clone()), Ok(tree));
    rig.restart();
    assert_eq!(rig.proposer.drop_bucket(drop).unwrap_err().kind(), ErrorKind::NoSuchBucket);
    assert_eq!(rig.proposer.catalogue().dropped, [tree]);
    rig.proposer.forget_tree(tree.id);
    rig.restart();
    assert_eq!(rig.proposer.catalogue().dropped, []);
    assert!(begin(&mut rig).id > tree.id);
}

#[test]
fn a_late_drop_spares_a_newer_bucket_of_its_name() {
    let mut rig = Rig::new(1);
    let (old, new) = (begin(&mut rig), begin(&mut rig));
    let drop = DropBucket { name: name("a", false), tree: old.id };
    rig.proposer.create_bucket(CreateBucket { name: name("a", false), tree: old }).unwrap();
    rig.proposer.drop_bucket(drop.clone()).unwrap();
    rig.proposer.create_bucket(CreateBucket { name: name("a", false), tree: new }).unwrap();
    assert_eq!(rig.proposer.drop_bucket(drop).unwrap_err().kind(), ErrorKind::NoSuchBucket);
    assert_eq!(rig.proposer.open_bucket(&name("a", false)), Some(new));
}

#[test]
fn a_discarded_tree_never_gets_a_name() {
    let mut rig = Rig::new(1);
    let tree = begin(&mut rig);
    assert!(rig.proposer.discard_tree_if_unnamed(tree.id));
    rig.restart();
    let named = rig.proposer.create_bucket(CreateBucket { name: name("a", false), tree });
    assert_eq!(named.unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(TreeId::BUILT_IN.iter().all(|&tree| !rig.proposer.discard_tree_if_unnamed(tree)));
}
