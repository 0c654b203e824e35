//! RSVP-TE and GMPLS signalling.

pub mod packet;
