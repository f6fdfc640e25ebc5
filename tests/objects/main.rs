//! Objects, through the library and the command line.

/// Makes a test of `fn name(FabricKind)` for each fabric.
macro_rules! on_every_fabric {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use farleaf::FabricKind;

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
    )+};
}

mod actor;
mod basics;
mod command;
mod processes;
mod restarts;
mod space;
mod support;
