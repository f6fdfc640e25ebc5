//! A macro that runs one test on several fabrics.

/// Declares a test for each `fn(FabricKind)` on each of the named fabrics. Those for `verbs` need an RDMA device,
/// and are ignored by default. `slow_verbs` also runs on `verbs`, and marks a test that is too slow for CI's
/// emulated guest.
#[macro_export]
macro_rules! on {
    ($fabrics:tt: $($test:ident),+ $(,)?) => { $(mod $test { $crate::on!(@each $test $fabrics); })+ };
    (@each $test:ident [$($fabric:ident),+]) => { $($crate::on!(@one $test $fabric);)+ };
    (@one $test:ident verbs) => { $crate::on!(@device $test verbs); };
    (@one $test:ident slow_verbs) => { $crate::on!(@device $test slow_verbs); };
    (@one $test:ident $fabric:ident) => { $crate::on!(@test $test $fabric $fabric); };
    (@device $test:ident $name:ident) => {
        #[cfg(feature = "verbs")]
        $crate::on!(@test $test $name verbs #[ignore = "needs an RDMA device"]);
    };
    (@test $test:ident $name:ident $fabric:ident $(#[$attribute:meta])?) => {
        #[test]
        $(#[$attribute])?
        fn $name() {
            super::$test(stringify!($fabric).parse().unwrap());
        }
    };
}
