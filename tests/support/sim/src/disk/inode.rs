//! One simulated file: its contents in the page cache, its contents on stable storage, and the unsynced changes
//! between the two.

use crate::world::random;

enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

#[derive(Default)]
pub struct Inode {
    pub cached: Vec<u8>,
    /// Space that the file holds without any contents.
    pub allocated: usize,
    stored: Vec<u8>,
    dirty: Vec<Change>,
}

fn write(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset), 0);
    let (inside, past) = bytes.split_at(bytes.len().min(file.len() - offset));
    file[offset..][..inside.len()].copy_from_slice(inside);
    file.extend_from_slice(past);
}

impl Inode {
    pub fn disk_bytes(&self) -> usize {
        self.cached.len() + self.allocated
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        write(&mut self.cached, offset, bytes);
        self.dirty.push(Change::Write { offset, bytes: bytes.to_vec() });
    }

    pub fn resize(&mut self, len: usize) {
        self.cached.resize(len, 0);
        self.dirty.push(Change::Resize(len));
    }

    pub fn sync(&mut self) {
        for change in self.dirty.drain(..) {
            match change {
                Change::Write { offset, bytes } => write(&mut self.stored, offset, &bytes),
                Change::Resize(len) => self.stored.resize(len, 0),
            }
        }
    }

    /// A failed sync marks the dirty pages clean, as Linux does. Readers still see the changes, but no later sync
    /// stores those that were lost.
    pub fn fail_sync(&mut self) {
        self.store_some();
    }

    pub fn lose_power(&mut self) {
        self.store_some();
        self.cached.clone_from(&self.stored);
    }

    /// Stores each unsynced change whole, in part or not at all, independently of the others.
    fn store_some(&mut self) {
        for change in self.dirty.drain(..) {
            let share = random::pick(&[0.0, 0.5, 0.9, 1.0]);
            match change {
                Change::Write { offset, bytes } => {
                    // The new file size may reach the disk without the data.
                    if random::chance(0.5) {
                        self.stored.resize(self.stored.len().max(offset + bytes.len()), 0);
                    }
                    let sector = random::pick(&[7, 64, 512]).max(bytes.len() / 64);
                    for (index, part) in bytes.chunks(sector).enumerate().filter(|_| random::chance(share)) {
                        write(&mut self.stored, offset + index * sector, part);
                    }
                }
                Change::Resize(len) if random::chance(share) => self.stored.resize(len, 0),
                Change::Resize(_) => {}
            }
        }
    }
}
