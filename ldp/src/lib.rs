//! The Label Distribution Protocol (RFC 5036).

pub mod packet;
