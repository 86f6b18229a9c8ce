//! The C library. `include/wsmp.h` is generated from these modules, so their comments are for C's users.
//!
//! Each function trusts its pointers as far as the header says, and whatever can panic runs inside a guard.

#![expect(unsafe_code, reason = "this crate is the boundary to C")]
#![expect(non_camel_case_types, reason = "its types have their names from C")]
#![expect(
    clippy::undocumented_unsafe_blocks,
    reason = "each block relies on the header's rules for pointers"
)]

mod client;
mod error;
mod fault;
mod local;
mod permit;
mod queue;
mod reply;
mod responder;
mod server;
mod signal;
mod stream;
mod values;
