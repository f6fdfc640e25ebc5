//! The `async` forms of the handles. Their futures are `Send` and run on any executor.
//!
//! Operations that are in flight together share doorbells and socket writes. A write whose future is dropped
//! runs to its end in the background.
//!
//! ```
//! use farleaf::nonblocking::{Client, block_on};
//!
//! # farleaf_testkit::example(|client: Client| {
//! block_on(async {
//!     let (first, second) = tokio::join!(client.put("a", "1"), client.put("b", "2"));
//!     first.and(second)?;
//!     let mut scan = client.range("b"..);
//!     assert_eq!(scan.next().await?, Some((&b"b"[..], &b"2"[..])));
//!     Ok(())
//! })
//! # });
//! ```

pub use farleaf_compute::{Bucket, Buffer, Client, Objects, Retry, Scan, Snapshot, Transaction, block_on};
