//! The arguments of one request.

use std::ops::{Index, Range};

/// A command's name and arguments, borrowed from the bytes that they arrived in.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Range<usize>],
}

impl<'a> Args<'a> {
    /// How many there are, with the name.
    pub fn len(self) -> usize {
        self.spans.len()
    }

    /// True of a blank line, which gets no reply.
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at `index`, where 0 is the name.
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.clone()])
    }

    /// The arguments from `first` on.
    pub fn from(self, first: usize) -> Rest<'a> {
        Rest { args: self, next: first.min(self.len()) }
    }

    /// The arguments from `first` on, as a request of their own.
    pub(crate) fn skip(self, first: usize) -> Self {
        Self { spans: &self.spans[first..], ..self }
    }

    /// The command's name, as errors give it.
    pub(crate) fn name(self) -> String {
        String::from_utf8_lossy(&self[0]).to_lowercase()
    }

    /// The arguments from `first` on, two at a time.
    pub(crate) fn pairs(self, first: usize) -> Vec<(&'a [u8], &'a [u8])> {
        self.from(first).step_by(2).zip(self.from(first + 1).step_by(2)).collect()
    }

    /// The part of `bytes` that holds these arguments. The rest is other requests of the same pipeline.
    fn extent(self) -> Range<usize> {
        self.spans.first().zip(self.spans.last()).map_or(0..0, |(first, last)| first.start..last.end)
    }

    /// The memory that [`Self::to_request`] takes.
    pub(crate) fn request_bytes(self) -> usize {
        size_of::<Request>() + self.extent().len() + size_of_val(self.spans)
    }

    pub(crate) fn to_request(self) -> Request {
        let extent = self.extent();
        let spans =
            self.spans.iter().map(|span| span.start - extent.start..span.end - extent.start).collect();
        Request { bytes: self.bytes[extent].to_vec(), spans }
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    fn index(&self, index: usize) -> &[u8] {
        &self.bytes[self.spans[index].clone()]
    }
}

/// See [`Args::from`].
#[derive(Clone, Debug)]
pub struct Rest<'a> {
    args: Args<'a>,
    next: usize,
}

impl<'a> Iterator for Rest<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.args.get(self.next).inspect(|_| self.next += 1)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.args.len() - self.next, Some(self.args.len() - self.next))
    }
}

impl ExactSizeIterator for Rest<'_> {}

/// A copy of one request, for a command that has to outlive the input buffer, as one in `MULTI` does.
pub struct Request {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Request {
    pub fn args(&self) -> Args<'_> {
        Args { bytes: &self.bytes, spans: &self.spans }
    }
}

/// An argument in lower case, to be matched against names and options. It does not allocate: an argument
/// that is too long to be either becomes empty, and matches nothing.
pub struct Word {
    bytes: [u8; 24],
    len: usize,
}

impl Word {
    #[inline]
    pub fn new(argument: &[u8]) -> Self {
        let mut word = Self { bytes: [0; 24], len: 0 };
        if let Some(bytes) = word.bytes.get_mut(..argument.len()) {
            bytes.copy_from_slice(argument);
            word.bytes.make_ascii_lowercase();
            word.len = argument.len();
        }
        word
    }

    #[inline]
    pub fn get(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
