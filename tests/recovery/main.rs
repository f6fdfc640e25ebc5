//! What survives the death of real processes, and the failure of their disks.

mod chaos;
mod child;
mod damage;
mod dead_clients;
mod failing_disks;
mod formats;
mod memory;
mod processes;
mod sample;
mod support;
mod tripwire;

/// Makes a test of each function for each fabric that is named. Those for `verbs` need a device.
macro_rules! on {
    ($fabrics:tt: $($test:ident),+ $(,)?) => { $(mod $test { $crate::on!(@each $test $fabrics); })+ };
    (@each $test:ident [$($fabric:ident),+]) => { $($crate::on!(@one $test $fabric);)+ };
    (@one $test:ident verbs) => {
        #[cfg(feature = "verbs")]
        #[test]
        #[ignore = "needs an RDMA device"]
        fn verbs() {
            super::$test(farleaf::FabricKind::Verbs);
        }
    };
    (@one $test:ident $fabric:ident) => {
        #[test]
        fn $fabric() {
            super::$test(stringify!($fabric).parse().unwrap());
        }
    };
}
use on;
