//! `Debug` for the handles. They hold keys and callers' bytes, so they show only their names.

use std::fmt;

use crate::{
    Broadcast, Call, Client, ClientBuilder, Cluster, Pending, Server, ServerBuilder, YxSender,
};

macro_rules! by_name {
    ($($name:ident $(<$life:lifetime>)?),*) => {$(
        impl fmt::Debug for $name$(<$life>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

by_name!(
    Broadcast,
    Call<'_>,
    Client,
    ClientBuilder,
    Cluster,
    Pending,
    Server,
    ServerBuilder,
    YxSender
);
