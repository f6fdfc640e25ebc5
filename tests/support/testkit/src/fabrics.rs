//! One test on several fabrics.

/// Makes a test of each `fn(FabricKind)` for each fabric that is named. Those for `verbs` need a device.
/// `slow_verbs` is `verbs` for a test that takes an emulated guest too long for CI.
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
