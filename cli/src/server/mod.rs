//! The three server roles.

use clap::Parser;

use crate::exit::{Failure, Outcome};

macro_rules! pending {
    ($($role:ident),+) => {$(
        #[derive(Parser)]
        pub struct $role {}

        impl $role {
            pub fn run(self) -> Outcome {
                Err(Failure::other("this role is not built yet"))
            }
        }
    )+};
}

pending!(CoordinatorArgs, MemserverArgs, ComputeArgs);
