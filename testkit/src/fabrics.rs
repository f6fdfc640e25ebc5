//! One test on several fabrics.

/// Makes a test of each `fn(FabricKind)` for each fabric that is named. Those for `verbs` need a device.
#[macro_export]
macro_rules! on {
    ($fabrics:tt: $($test:ident),+ $(,)?) => { $(mod $test { $crate::on!(@each $test $fabrics); })+ };
    (@each $test:ident [$($fabric:ident),+]) => { $($crate::on!(@one $test $fabric);)+ };
    (@one $test:ident verbs) => {
        #[cfg(feature = "verbs")]
        $crate::on!(@test $test verbs #[ignore = "needs an RDMA device"]);
    };
    (@one $test:ident $fabric:ident) => { $crate::on!(@test $test $fabric); };
    (@test $test:ident $fabric:ident $(#[$attribute:meta])?) => {
        #[test]
        $(#[$attribute])?
        fn $fabric() {
            super::$test(stringify!($fabric).parse().unwrap());
        }
    };
}
