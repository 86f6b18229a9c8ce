//! The real `wsmp` binary, on real sockets and the real XDP program.
//!
//! Tests that use network namespaces need root. No test asserts how fast anything is.

mod authorities;
mod grpc;
mod harness;
mod inbox;

mod access;
mod access_log;
mod applications;
mod calls;
mod certificate_files;
mod certificates;
mod cluster;
mod commands;
mod deploying;
mod downloads;
mod echo;
mod hostile;
mod hosts;
mod http;
mod jumbo;
mod keys;
mod large;
mod libranet;
mod live;
mod logging;
mod loss;
mod manual;
mod mistakes;
mod monitoring;
mod names;
mod observing;
mod options;
mod overload;
mod readiness;
mod recovery;
mod releases;
mod sharing;
mod tunnels;
mod upgrades;
mod web;
mod xdp;
mod yx;
