//! The file formats, through the crate's public interface.

mod properties;
mod records;
