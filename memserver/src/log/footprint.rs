//! An upper bound on the disk space that a checkpoint needs, which is the size of the server's reserve.
//!
//! A region file holds the region's pages that are not all zero. So the pages that have ever been written bound the
//! size of its next version. A checkpoint in [`LowSpace`](super::checkpoint::Mode::LowSpace) mode needs room for
//! the growth of all files, and for a second copy of one file at a time.

use std::collections::BTreeMap;

use farleaf_layout::{Op, Ops, REGION_BYTES};

use super::image::{PAGE_BYTES, PageBits};

/// A page, and its share of the file's list of allocations. An allocation takes at most 30 bytes of that list, and
/// covers more than a quarter of a page.
const BYTES_PER_PAGE: u64 = PAGE_BYTES as u64 + 128;
/// A file's header and page map, its line in the manifest, and what the file system rounds up.
const BYTES_PER_FILE: u64 = 8 << 10;
/// Room for a new segment's header and a new manifest.
const SLACK_BYTES: u64 = 64 << 10;

struct Region {
    written: Box<PageBits>,
    pages: u64,
    /// The size of the region's file in the last checkpoint, or 0.
    file_bytes: u64,
    /// Whether the open log segment writes to the region.
    is_in_open_segment: bool,
}

impl Region {
    fn new(written: Box<PageBits>) -> Self {
        let pages = written.iter().map(|byte| u64::from(byte.count_ones())).sum();
        Self { written, pages, file_bytes: 0, is_in_open_segment: false }
    }

    fn next_file_bytes_max(&self) -> u64 {
        if self.pages == 0 { 0 } else { BYTES_PER_FILE + self.pages * BYTES_PER_PAGE }
    }

    fn growth_bytes_max(&self) -> u64 {
        self.next_file_bytes_max().saturating_sub(self.file_bytes)
    }
}

pub struct Footprint {
    /// By region number. `None` until the region is written.
    regions: Vec<Option<Region>>,
    /// The sum over all regions.
    growth_bytes: u64,
    largest_file_bytes: u64,
}

impl Footprint {
    /// The footprint of a server whose recovery has filled the pages `written`.
    pub fn new(data_bytes: u64, mut written: BTreeMap<u32, Box<PageBits>>) -> Self {
        let numbers = 0..(data_bytes / REGION_BYTES) as u32;
        let regions = numbers.map(|number| written.remove(&number).map(Region::new)).collect();
        let mut footprint = Self { regions, growth_bytes: 0, largest_file_bytes: 0 };
        footprint.add_up();
        footprint
    }

    /// The most that a checkpoint of everything noted so far can need.
    pub fn checkpoint_bytes_max(&self) -> u64 {
        self.growth_bytes + self.largest_file_bytes + SLACK_BYTES
    }

    /// Notes the operations of a frame that is about to be logged. Noting a frame twice changes nothing.
    pub fn note_frame(&mut self, ops: &[u8]) {
        for op in Ops::new(ops, self.regions.len() as u64 * REGION_BYTES) {
            let Ok(Op::Write { offset, bytes }) = op else { continue };
            let region = self.regions[(offset / REGION_BYTES) as usize]
                .get_or_insert_with(|| Region::new(Box::new([0; _])));
            region.is_in_open_segment = true;
            let start = (offset % REGION_BYTES) as usize;
            for page in start / PAGE_BYTES..(start + bytes.len()).div_ceil(PAGE_BYTES) {
                let (byte, bit) = (page / 8, 1 << (page % 8));
                if region.written[byte] & bit == 0 {
                    self.growth_bytes -= region.growth_bytes_max();
                    region.written[byte] |= bit;
                    region.pages += 1;
                    self.growth_bytes += region.growth_bytes_max();
                    self.largest_file_bytes = self.largest_file_bytes.max(region.next_file_bytes_max());
                }
            }
        }
    }

    /// Notes that the log has begun a new segment.
    pub fn note_rotation(&mut self) {
        self.regions.iter_mut().flatten().for_each(|region| region.is_in_open_segment = false);
    }

    /// Notes the sizes of the region files. With no sealed log left, a region that has no file is empty, unless
    /// the open segment writes to it.
    pub fn note_files(&mut self, sizes: &BTreeMap<u32, u64>, has_sealed_log: bool) {
        for (slot, number) in self.regions.iter_mut().zip(0..) {
            slot.take_if(|region| {
                region.file_bytes = sizes.get(&number).copied().unwrap_or(0);
                region.file_bytes == 0 && !has_sealed_log && !region.is_in_open_segment
            });
        }
        self.add_up();
    }

    fn add_up(&mut self) {
        let regions = || self.regions.iter().flatten();
        self.growth_bytes = regions().map(Region::growth_bytes_max).sum();
        self.largest_file_bytes = regions().map(Region::next_file_bytes_max).max().unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use farleaf_layout::{RecordWriter, Stamp};

    use super::*;

    fn write(footprint: &mut Footprint, offset: u64, len: usize) {
        let mut buffer = vec![0; len + 64];
        let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
        record.write(offset, len);
        footprint.note_frame(record.ops());
    }

    #[test]
    fn the_bound_grows_with_new_pages_and_falls_to_one_file_after_a_checkpoint() {
        let mut footprint = Footprint::new(3 * REGION_BYTES, BTreeMap::new());
        let file = |pages| BYTES_PER_FILE + pages * BYTES_PER_PAGE;
        for _ in 0..2 {
            write(&mut footprint, 4088, 16);
            write(&mut footprint, REGION_BYTES, 8);
            assert_eq!(footprint.checkpoint_bytes_max(), file(2) + file(1) + file(2) + SLACK_BYTES);
        }
        footprint.note_rotation();
        write(&mut footprint, 2 * REGION_BYTES, 8);
        // Region 1 has been released, and region 2 is only in the open segment.
        footprint.note_files(&[(0, file(2))].into(), false);
        assert_eq!(footprint.checkpoint_bytes_max(), file(1) + file(2) + SLACK_BYTES);
    }
}
