//! One suite for every fabric, and then what is particular to each.

mod executors;
mod failures;
mod handshakes;
mod local;
mod operations;
mod processes;
mod shm;
mod support;
mod tcp;
#[cfg(feature = "verbs")]
mod verbs;

/// Makes three tests of each named function, which takes the fabric.
macro_rules! on_every_fabric {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use farleaf_fabric::FabricKind;

            #[test]
            fn shm() {
                super::$name(FabricKind::Shm);
            }

            #[test]
            fn tcp() {
                super::$name(FabricKind::Tcp);
            }

            #[test]
            #[cfg(feature = "verbs")]
            #[ignore = "needs an RDMA device"]
            fn verbs() {
                super::$name(FabricKind::Verbs);
            }
        }
    )*};
}
use on_every_fabric;
