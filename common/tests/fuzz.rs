//! A data folder's files, damaged at random, and malformed under valid checksums.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use farleaf_common::journal::{Frame, Identity, Journal, Loss, Owner, Wal};
use farleaf_common::{ErrorKind, Folder, Result};
use farleaf_layout::{checksum, word_at};
use fastrand::Rng;
use tempfile::TempDir;

const IDENTITY: Identity = Identity { cluster: 1, owner: 2 };
const HEADER_BYTES: usize = 40;
/// What the sample holds: its state, a checkpoint file, two sealed frames and two open ones.
const CONTENTS: [&str; 6] = ["state", "region", "first", "second", "third", "the last frame"];

struct Sample {
    directory: TempDir,
    folder: Arc<Folder>,
    /// The manifest, the checkpoint file, the sealed segment and the open one.
    files: Vec<(String, Vec<u8>)>,
}

impl Sample {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let folder = Arc::new(Folder::open(directory.path()).unwrap());
        let mut journal = Journal::create(folder.clone(), Owner::Memserver, IDENTITY, &"").unwrap();
        let (mut wal, _) = journal.start().unwrap();
        let file = journal.write_file(3, CONTENTS[1].as_bytes()).unwrap();
        journal.commit_checkpoint(BTreeMap::from([(3, file)]), &CONTENTS[0]).unwrap();
        let append = |wal: &mut Wal, payload: &str| {
            let mut frame = Frame::default();
            frame.extend(payload.as_bytes());
            wal.append(&mut frame).unwrap();
        };
        CONTENTS[2..4].iter().for_each(|payload| append(&mut wal, payload));
        journal.rotate(&mut wal).unwrap();
        CONTENTS[4..].iter().for_each(|payload| append(&mut wal, payload));
        let names = farleaf_common::Disk::list(&*folder).unwrap();
        let files = names
            .into_iter()
            .filter(|name| name != "SYNCED")
            .map(|name| (name.clone(), fs::read(directory.path().join(name)).unwrap()));
        let sample = Self { files: files.collect(), directory, folder };
        assert_eq!((sample.files.len(), sample.read().unwrap()), (4, CONTENTS.map(String::from).to_vec()));
        sample
    }

    fn read(&self) -> Result<Vec<String>> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let mut journal =
            Journal::load(self.folder.clone(), Owner::Memserver)?.expect("the folder is in use");
        let mut contents = vec![journal.state()?];
        for (&key, &file) in journal.files() {
            contents.push(journal.read_file(key, file, |body| Ok(text(body)))?);
        }
        journal.replay(|frame| {
            contents.push(text(frame));
            Ok(())
        })?;
        Ok(contents)
    }

    /// Reads the folder with one file replaced, and makes sure that reading leaves that file alone.
    fn read_with(&self, index: usize, bytes: &[u8]) -> Result<Vec<String>> {
        let path = self.directory.path().join(&self.files[index].0);
        // Writing in place spares the file system the flush that it makes when a file is emptied.
        let replace = |bytes: &[u8]| {
            let file = fs::OpenOptions::new().write(true).open(&path).unwrap();
            std::io::Write::write_all(&mut &file, bytes)
                .and_then(|()| file.set_len(bytes.len() as u64))
                .unwrap();
        };
        replace(bytes);
        let contents = self.read();
        assert_eq!(fs::read(&path).unwrap(), bytes);
        replace(&self.files[index].1);
        contents.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}"))
    }
}

#[test]
fn fuzz_all_damage_is_named_while_the_synced_length_is_known() {
    assert_eq!(count_torn_tails(&Sample::new()), 0);
}

#[test]
fn fuzz_without_the_synced_length_only_the_end_of_the_log_passes_for_a_torn_tail() {
    let sample = Sample::new();
    let path = sample.directory.path().join("SYNCED");
    let whole = fs::read(&path).unwrap();
    // A power cut can leave any of these.
    for at in 0..whole.len() {
        for torn in [&whole[..at], &[&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat()] {
            fs::write(&path, torn).unwrap();
            assert_eq!(sample.read().unwrap(), CONTENTS);
        }
    }
    fs::remove_file(path).unwrap();
    assert!(count_torn_tails(&sample) > 100);
}

#[test]
fn a_manifest_that_is_older_than_the_log_is_refused() {
    let sample = Sample::new();
    let mut journal = Journal::load(sample.folder.clone(), Owner::Memserver).unwrap().unwrap();
    journal.replay(|_| Ok(())).unwrap();
    journal.start().unwrap().0.append(&mut Frame::default()).unwrap();
    let error = sample.read_with(0, &sample.files[0].1).unwrap_err();
    assert!(error.to_string().contains("MANIFEST is damaged: it is older than wal-"), "{error}");
}

#[test]
fn giving_up_a_damaged_frame_gives_up_all_later_ones_unless_a_checkpoint_holds_them() {
    for is_partly_checkpointed in [false, true] {
        let sample = Sample::new();
        let load = || Journal::load(sample.folder.clone(), Owner::Memserver).unwrap().unwrap();
        if is_partly_checkpointed {
            let mut journal = load();
            let file = journal.write_file(3, b"newer").unwrap();
            journal.replace_file(3, Some(file)).unwrap();
        }
        let (name, whole) = &sample.files[2];
        fs::write(sample.directory.path().join(name), &whole[..whole.len() - 8]).unwrap();
        let mut journal = load();
        let loss = journal.cut_at_damage(name).map_err(|error| error.kind());
        if is_partly_checkpointed {
            assert_eq!(loss, Err(ErrorKind::Corrupt));
        } else {
            assert_eq!(loss, Ok(Loss { kept_bytes: 80, later_segments: 1 }));
            journal.commit_loss().unwrap();
            assert_eq!(sample.read().unwrap(), CONTENTS[..3]);
        }
    }
}

/// Damages one file at a time, and counts how often frames at the log's end were dropped without an error.
fn count_torn_tails(sample: &Sample) -> usize {
    let (mut random, mut tails) = (Rng::with_seed(1), 0);
    for _ in 0..2000 {
        let index = random.usize(..4);
        let (name, mut bytes) = sample.files[index].clone();
        let (at, is_cut, last_frame) = (random.usize(..bytes.len()), random.u8(..4) == 0, bytes.len() - 48);
        bytes[at] ^= random.u8(1..);
        bytes.truncate(if is_cut { at } else { usize::MAX });
        match sample.read_with(index, &bytes) {
            Err(error) => assert!(error.to_string().contains(&name), "{name}: {error}"),
            // No checksum covers a frame's padding.
            Ok(contents) if contents == CONTENTS => assert!(index >= 2 && sample.files[index].1[at] == 0),
            Ok(contents) => {
                tails += 1;
                assert!(index == 3 && (is_cut || at >= last_frame), "{name} was misread for byte {at}");
                assert_eq!(contents, CONTENTS[..if at >= last_frame { 5 } else { 4 }]);
            }
        }
    }
    tails
}

#[test]
fn fuzz_a_malformed_manifest_is_refused_or_names_real_files() {
    let (sample, mut random, mut refused) = (Sample::new(), Rng::with_seed(2), 0);
    for _ in 0..2000 {
        let (header, rest) = sample.files[0].1.split_at(HEADER_BYTES);
        let mut body = rest[..rest.len() - 8].to_vec();
        let at = random.usize(..body.len());
        body.splice(at..=at, [&[random.u8(..)][..], &[], &[0xff; 9]][random.usize(..3)].to_vec());
        match sample.read_with(0, &[header, &body, &checksum(&body, IDENTITY.owner).to_le_bytes()].concat()) {
            Ok(contents) => {
                assert!(contents[1..].iter().all(|part| CONTENTS.contains(&&**part)), "{contents:?}")
            }
            Err(_) => refused += 1,
        }
    }
    assert!((500..1950).contains(&refused), "{refused}");
}

#[test]
fn a_frame_of_a_wrong_length_is_damage() {
    let sample = Sample::new();
    for index in [2, 3] {
        for len in [0, 1, 6, 1 << 20, 1 << 40, u64::MAX - 40, u64::MAX - 7, u64::MAX] {
            let mut bytes = sample.files[index].1.clone();
            let frame = &mut bytes[HEADER_BYTES..];
            assert_eq!(word_at(frame, 24), checksum(&frame[..24], HEADER_BYTES as u64));
            frame[8..16].copy_from_slice(&len.to_le_bytes());
            let check = checksum(&frame[..24], HEADER_BYTES as u64);
            frame[24..32].copy_from_slice(&check.to_le_bytes());
            let error = sample.read_with(index, &bytes).unwrap_err();
            assert!(error.to_string().contains("the frame at byte 40 is not whole"), "{error}");
        }
    }
}
