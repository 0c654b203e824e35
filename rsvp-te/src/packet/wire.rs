//! Reading and writing fields, and a macro for objects that are a plain row of them.

use std::net::Ipv4Addr;

use bytes::Bytes;
use serde::Serializer;
use switchback_mpls::Label;

/// A value with a fixed wire layout.
pub(super) trait Wire: Sized {
    /// Takes the value off the front of `input`; `None` if it is not there.
    fn read(input: &mut &[u8]) -> Option<Self>;
    fn write(&self, out: &mut Vec<u8>);
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Wire for $integer {
            fn read(input: &mut &[u8]) -> Option<Self> {
                let (field, rest) = input.split_first_chunk()?;
                *input = rest;
                Some(Self::from_be_bytes(*field))
            }
            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }
        }
    )*};
}
integers!(u8, u16, u32, u64);

impl Wire for Ipv4Addr {
    fn read(input: &mut &[u8]) -> Option<Self> {
        u32::read(input).map(Self::from)
    }
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.octets());
    }
}

impl Wire for Label {
    fn read(input: &mut &[u8]) -> Option<Self> {
        Self::new(u32::read(input)?).ok()
    }
    fn write(&self, out: &mut Vec<u8>) {
        self.value().write(out);
    }
}

/// All that is left.
impl Wire for Bytes {
    fn read(input: &mut &[u8]) -> Option<Self> {
        Some(Self::copy_from_slice(std::mem::take(input)))
    }
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

/// As many as are left.
impl<T: Wire> Wire for Vec<T> {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let mut items = Self::new();
        while !input.is_empty() {
            items.push(T::read(input)?);
        }
        Some(items)
    }
    fn write(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|item| item.write(out));
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn read(input: &mut &[u8]) -> Option<Self> {
        Some((A::read(input)?, B::read(input)?))
    }
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }
}

/// Reads a value that must fill `input` exactly.
pub(super) fn read_all<T: Wire>(mut input: &[u8]) -> Option<T> {
    T::read(&mut input).filter(|_| input.is_empty())
}

/// Pads what was written since `start` to a whole number of words.
pub(super) fn pad(out: &mut Vec<u8>, start: usize) {
    out.resize(start + (out.len() - start).next_multiple_of(4), 0);
}

pub(super) fn as_hex<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode(bytes))
}

/// Declares a struct whose fields, in order, are its wire layout.
macro_rules! wire_struct {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        $crate::packet::wire::wire_layout!($name { $($field),* });
    };
}
pub(super) use wire_struct;

/// Lays out a struct's fields in this order.
macro_rules! wire_layout {
    ($name:ident { $($field:ident),* }) => {
        impl $crate::packet::wire::Wire for $name {
            fn read(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::packet::wire::Wire::read(input)?,)* })
            }
            fn write(&self, out: &mut Vec<u8>) {
                $($crate::packet::wire::Wire::write(&self.$field, out);)*
            }
        }
    };
}
pub(super) use wire_layout;
