//! Reading ahead in a pipeline. On `shm` a command's time goes on misses of the CPU's cache, and those can overlap.

use farleaf_compute::engine::KEY_BYTES_MAX;

use crate::protocol::{Limits, Parser};
use crate::store::View;

const COMMANDS_MAX: usize = 32;
/// As many as a `SET` with all its options has.
const ARGUMENTS_MAX: usize = 7;

#[derive(Default)]
pub struct Scout {
    parser: Parser,
    keys: Vec<u8>,
}

impl Scout {
    pub fn memory_bytes(&self) -> usize {
        self.parser.memory_bytes() + self.keys.capacity()
    }

    /// Has the keys of the `GET`s and `SET`s at the start of `input` fetched together. Says how many there are.
    pub fn look_ahead(&mut self, view: &View, mut input: &[u8]) -> usize {
        let (mut ends, mut count) = ([0; COMMANDS_MAX + 1], 0);
        self.keys.clear();
        while count < COMMANDS_MAX && !input.is_empty() {
            let request = self.parser.parse(input, Limits::Authenticated);
            let Some((args, bytes)) = request.ok().flatten().filter(|(args, _)| args.len() <= ARGUMENTS_MAX)
            else {
                // It is in the middle of a request, or has kept room for a large one.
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
