//! The `burnd` command. Its interface is the command line and the HTTP API, not Rust items.
//!
//! Each group of modules imports only from the groups below it.

// libFuzzer brings its own `main`.
#![cfg_attr(fuzzing, no_main)]

#[cfg(test)]
mod campaign;
#[cfg(test)]
mod fuzz;

mod cli;

mod daemon;

mod api;
mod inbox;

mod station;

mod line;

mod store;

mod burn;

mod recipe;

mod protocol;
mod sim;

mod chip;
mod format;
mod pool;

mod image;
mod link;

mod failure;
mod text;

pub use cli::run;
