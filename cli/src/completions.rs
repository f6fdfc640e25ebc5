//! `farleaf completions`: prints a shell's completion script for any of the four programs.

use std::io::Write;

use clap::{Args, Command, CommandFactory, ValueEnum};
use clap_complete::Shell;

use crate::exit::{Failure, Outcome};
use crate::server::{ComputeArgs, CoordinatorArgs, MemserverArgs};

#[derive(Args)]
pub struct CompletionsArgs {
    /// The shell.
    shell: Shell,
    /// The program to complete.
    #[arg(default_value = "farleaf")]
    program: Program,
}

#[derive(Clone, ValueEnum)]
enum Program {
    Farleaf,
    #[value(name = "farleaf-coordinator")]
    Coordinator,
    #[value(name = "farleaf-memserver")]
    Memserver,
    #[value(name = "farleaf-compute")]
    Compute,
}

impl CompletionsArgs {
    pub fn run(self, farleaf: Command) -> Outcome {
        let mut command = match self.program {
            Program::Farleaf => farleaf,
            Program::Coordinator => CoordinatorArgs::command(),
            Program::Memserver => MemserverArgs::command(),
            Program::Compute => ComputeArgs::command(),
        };
        // The generator panics if a write fails, so it writes to memory.
        let (name, mut script) = (command.get_name().to_owned(), Vec::new());
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        std::io::stdout().write_all(&script).map_err(Failure::output)
    }
}
