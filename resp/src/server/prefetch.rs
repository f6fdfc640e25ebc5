//! Prefetches the entries that the next commands of a pipeline will use.
//!
//! On `shm` most of a command's time goes on misses of the CPU's cache. Commands run one after another, but their
//! misses can overlap if their keys are announced first. This is only a hint, and changes no result.

use farleaf_compute::engine::KEY_BYTES_MAX;

use crate::keyspace::View;
use crate::protocol::{Limits, Parser};

const COMMANDS_MAX: usize = 32;
/// The arguments of a `SET` with all its options.
const ARGUMENTS_MAX: usize = 7;

#[derive(Default)]
pub struct Prefetcher {
    parser: Parser,
    keys: Vec<u8>,
}

impl Prefetcher {
    pub fn memory_bytes(&self) -> usize {
        self.parser.memory_bytes() + self.keys.capacity()
    }

    /// Prefetches the keys of the `GET`s and `SET`s at the start of `input`, and returns how many there are.
    pub fn prefetch(&mut self, view: &View, mut input: &[u8]) -> usize {
        let (mut ends, mut count) = ([0; COMMANDS_MAX + 1], 0);
        self.keys.clear();
        while count < COMMANDS_MAX && !input.is_empty() {
            let request = self.parser.parse(input, Limits::Authenticated);
            let Some((args, bytes)) = request.ok().flatten().filter(|(args, _)| args.len() <= ARGUMENTS_MAX)
            else {
                // The parser is in the middle of a request, or has allocated room for a long one.
                self.parser = Parser::default();
                break;
            };
            let is_plain = || [b"get", b"set"].iter().any(|name| args[0].eq_ignore_ascii_case(*name));
            let Some(key) = args.get(1).filter(|key| key.len() <= KEY_BYTES_MAX && is_plain()) else { break };
            self.keys.extend_from_slice(key);
            (count, input) = (count + 1, &input[bytes..]);
            ends[count] = self.keys.len();
        }
        if count > 1 {
            let mut keys = [&[][..]; COMMANDS_MAX];
            (0..count).for_each(|index| keys[index] = &self.keys[ends[index]..ends[index + 1]]);
            view.expect_reads(&keys[..count]);
        }
        count
    }
}
