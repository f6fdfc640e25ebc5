//! An *image* is the contents and allocations of regions, rebuilt from their checkpoint files and the log.
//!
//! Recovery builds an image in the server's memory, and a checkpoint builds one in scratch memory.
//!
//! ```text
//! frame:        operations of the drained records | a ring position past all of them
//! region file:  allocations (postcard) | a bit for each 4 KiB page | the pages that are not all zero
//! ```

use std::collections::BTreeMap;

use farleaf_common::journal::Frame;
use farleaf_fabric::Memory;
use farleaf_layout::{Allocation, Op, Ops, REGION_BYTES};

pub const PAGE_BYTES: usize = 4096;
const PAGES: usize = REGION_BYTES as usize / PAGE_BYTES;

pub type PageBits = [u8; PAGES / 8];

/// Finishes a frame. Recovery starts all rings past the largest `ring_end`, and so past every logged stamp.
pub fn end_frame(frame: &mut Frame, ring_end: u64) {
    frame.extend(&ring_end.to_le_bytes());
}

/// The operations of a frame that [`end_frame`] has ended.
pub fn frame_ops(frame: &Frame) -> &[u8] {
    &frame.payload()[..frame.payload().len() - size_of::<u64>()]
}

/// Hands `each` a frame's operations with their regions, and returns the ring position at its end.
pub fn read_frame<'a>(
    payload: &'a [u8],
    data_bytes: u64,
    mut each: impl FnMut(u32, Op<'a>),
) -> Result<u64, String> {
    let (ops, ring_end) = payload.split_last_chunk().ok_or("a frame is too short")?;
    for op in Ops::new(ops, data_bytes) {
        let op = op.map_err(|_| "a record is malformed, or lies outside this server's --memory")?;
        match op {
            Op::Locked { .. } | Op::Retain { .. } => {}
            Op::Write { offset, .. }
            | Op::Zero { offset, .. }
            | Op::Claim(Allocation { offset, .. })
            | Op::Free { offset, .. }
            | Op::Release { offset } => each((offset / REGION_BYTES) as u32, op),
        }
    }
    Ok(u64::from_le_bytes(*ring_end))
}

pub struct Image<'a> {
    memory: &'a Memory,
    /// The byte at `offset` of the server's memory is at `offset - shift` in `memory`.
    shift: u64,
    /// For each region that has contents, the pages that may not be all zero.
    pub written: BTreeMap<u32, Box<PageBits>>,
    pub allocations: BTreeMap<u64, Allocation>,
}

fn start_of(region: u32) -> u64 {
    u64::from(region) * REGION_BYTES
}

/// The offsets of the pages whose bits are set.
fn pages(region: u32, bits: &PageBits) -> impl Iterator<Item = (usize, u64)> {
    let bytes = bits.iter().enumerate().filter(|(_, byte)| **byte != 0);
    let set = bytes.flat_map(|(index, byte)| {
        (0..8).filter(move |bit| byte >> bit & 1 == 1).map(move |bit| index * 8 + bit)
    });
    set.map(move |page| (page, start_of(region) + (page * PAGE_BYTES) as u64))
}

impl<'a> Image<'a> {
    /// An empty image in `memory`, which is all zeros.
    pub fn new(memory: &'a Memory) -> Self {
        Self { memory, shift: 0, written: BTreeMap::new(), allocations: BTreeMap::new() }
    }

    /// An empty image of one region, kept in region `place` of `memory`. That must be all zeros, and `place`
    /// must be at most `region`.
    pub fn of_region(memory: &'a Memory, region: u32, place: u32) -> Self {
        Self { shift: start_of(region - place), ..Self::new(memory) }
    }

    /// Loads a region's checkpoint file.
    pub fn load(&mut self, region: u32, data_bytes: u64, file: &[u8]) -> Result<(), String> {
        let (allocations, rest): (Vec<Allocation>, _) =
            postcard::take_from_bytes(file).map_err(|error| error.to_string())?;
        let (bits, contents) = rest.split_first_chunk().ok_or("it has no page map")?;
        let inside = |allocation: &Allocation| {
            allocation.offset / REGION_BYTES == u64::from(region)
                && allocation.bytes <= REGION_BYTES - allocation.offset % REGION_BYTES
        };
        if start_of(region) >= data_bytes {
            return Err("its region lies outside this server's --memory".to_owned());
        }
        if contents.len() != pages(region, bits).count() * PAGE_BYTES || !allocations.iter().all(inside) {
            return Err("its contents do not fit its region".to_owned());
        }
        for ((_, offset), page) in pages(region, bits).zip(contents.chunks(PAGE_BYTES)) {
            self.memory.write(offset - self.shift, page);
        }
        self.written.insert(region, Box::new(*bits));
        self.allocations.extend(allocations.into_iter().map(|allocation| (allocation.offset, allocation)));
        Ok(())
    }

    pub fn apply(&mut self, region: u32, op: Op<'_>) {
        match op {
            Op::Write { offset, bytes } => {
                self.memory.write(offset - self.shift, bytes);
                let (start, bits) = ((offset % REGION_BYTES) as usize, self.touch(region));
                for page in start / PAGE_BYTES..(start + bytes.len()).div_ceil(PAGE_BYTES) {
                    bits[page / 8] |= 1 << (page % 8);
                }
            }
            Op::Zero { offset, len } => self.memory.zero(offset - self.shift, len),
            Op::Claim(allocation) => {
                self.touch(region);
                self.allocations.insert(allocation.offset, allocation);
            }
            Op::Free { offset, generation } => {
                if self.allocations.get(&offset).is_some_and(|allocation| allocation.generation == generation)
                {
                    self.allocations.remove(&offset);
                }
            }
            Op::Release { .. } => self.erase(region),
            Op::Locked { .. } | Op::Retain { .. } => {}
        }
    }

    /// Makes a region all zeros again.
    pub fn erase(&mut self, region: u32) {
        if let Some(bits) = self.written.remove(&region) {
            pages(region, &bits).for_each(|(_, offset)| self.memory.zero(offset - self.shift, PAGE_BYTES));
        }
    }

    fn touch(&mut self, region: u32) -> &mut PageBits {
        self.written.entry(region).or_insert_with(|| Box::new([0; _]))
    }

    /// Encodes a region's checkpoint file into `file`. False if the region has no contents, and so needs none.
    pub fn encode(&self, region: u32, file: &mut Vec<u8>) -> bool {
        let Some(written) = self.written.get(&region) else { return false };
        let allocations: Vec<_> =
            self.allocations.range(start_of(region)..start_of(region + 1)).map(|(_, found)| found).collect();
        file.clear();
        file.extend(postcard::to_stdvec(&allocations).expect("allocations have no unsized sequences"));
        let bits_start = file.len();
        file.resize(bits_start + size_of::<PageBits>(), 0);
        let mut contents = [0; PAGE_BYTES];
        for (page, offset) in pages(region, written) {
            self.memory.read(offset - self.shift, &mut contents);
            if contents != [0; PAGE_BYTES] {
                file[bits_start + page / 8] |= 1 << (page % 8);
                file.extend_from_slice(&contents);
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use farleaf_layout::{RecordWriter, Stamp, TreeId};

    use super::*;

    const DATA_BYTES: u64 = 2 * REGION_BYTES;
    const EXTENT: Allocation =
        Allocation { offset: REGION_BYTES + 4088, bytes: 64, generation: 7, tree: TreeId(1), is_node: false };

    fn sample_frame() -> Vec<u8> {
        let mut buffer = [0; 256];
        let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
        let place = record.write(EXTENT.offset, 16);
        record.bytes_mut(place).copy_from_slice(b"across two pages");
        record.claim(&EXTENT);
        record.free(EXTENT.offset, 6);
        [record.ops(), &40u64.to_le_bytes()].concat()
    }

    fn sample_file() -> Vec<u8> {
        let memory = Memory::anonymous(DATA_BYTES).unwrap();
        let (mut image, mut file) = (Image::new(&memory), Vec::new());
        assert_eq!(read_frame(&sample_frame(), DATA_BYTES, |region, op| image.apply(region, op)), Ok(40));
        assert!(!image.encode(0, &mut file) && image.encode(1, &mut file));
        file
    }

    #[test]
    fn a_file_holds_what_the_log_did() {
        let memory = Memory::anonymous(DATA_BYTES).unwrap();
        let (mut image, mut bytes) = (Image::new(&memory), [0; 16]);
        image.load(1, DATA_BYTES, &sample_file()).unwrap();
        memory.read(EXTENT.offset, &mut bytes);
        assert_eq!(&bytes, b"across two pages");
        assert_eq!(image.allocations.values().collect::<Vec<_>>(), [&EXTENT]);
    }

    #[test]
    fn fuzz_frames_and_files_stay_inside_the_data_regions() {
        let mut random = fastrand::Rng::with_seed(1);
        // Memory panics on any access past its end.
        let memory = Memory::anonymous(DATA_BYTES).unwrap();
        let (samples, mut refused) = ([sample_frame(), sample_file()], 0);
        for round in 0..4000 {
            let mut input = samples[round % 2].clone();
            input[random.usize(..64)] = random.u8(..);
            input.truncate(random.usize(..input.len() * 8));
            let mut image = Image::new(&memory);
            let outcome = match round % 2 {
                0 => read_frame(&input, DATA_BYTES, |region, op| image.apply(region, op)).map(drop),
                _ => image.load(1, DATA_BYTES, &input),
            };
            refused += usize::from(outcome.is_err());
            assert!(image.allocations.values().all(|found| found.offset + found.bytes <= DATA_BYTES));
        }
        assert!((500..3500).contains(&refused), "{refused}");
    }
}
