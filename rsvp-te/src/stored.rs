//! Objects kept in their wire form, which takes a fraction of the memory of the decoded one.

use std::hash::{DefaultHasher, Hasher};

use crate::packet::{Class, Object, Private, RouteHop, split_object};

/// The first object of one variant among some objects, by value.
macro_rules! find {
    ($objects:expr, $variant:ident) => {
        $objects.into_iter().find_map(|object| match object {
            $crate::packet::Object::$variant(body) => Some(body),
            _ => None,
        })
    };
}
pub(crate) use find;

/// A list of objects.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stored(Box<[u8]>);

impl Stored {
    pub(crate) fn new<'a>(objects: impl IntoIterator<Item = &'a Object>) -> Self {
        let mut bytes = Vec::with_capacity(320);
        objects.into_iter().for_each(|object| object.encode(&mut bytes));
        Self(bytes.as_slice().into())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Tells a refresh from a change.
    pub(crate) fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        hasher.write(&self.0);
        hasher.finish()
    }

    /// The objects of the classes wanted; the others are not decoded.
    pub(crate) fn select(&self, wanted: impl Fn(Class) -> bool) -> impl Iterator<Item = Object> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || split_object(&mut rest).ok())
            .filter(move |&(class, ..)| wanted(class))
            .filter_map(|(class, c_type, body)| Object::decode(class, c_type, body).ok())
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Object> {
        self.select(|_| true)
    }

    pub(crate) fn of(&self, class: Class) -> impl Iterator<Item = Object> {
        self.select(move |other| other == class)
    }

    /// The explicit route, which is empty if there is none.
    pub(crate) fn route(&self) -> Vec<RouteHop> {
        find!(self.of(Class::EXPLICIT_ROUTE), ExplicitRoute).unwrap_or_default()
    }

    pub(crate) fn private(&self) -> impl Iterator<Item = Private> {
        self.select(Class::is_private).filter_map(|object| find!([object], Private))
    }
}

/// Puts objects in a Path where its grammar has the optional ones: before the sender descriptor.
pub(crate) fn insert_before_sender(path: &mut Vec<Object>, new: impl IntoIterator<Item = Object>) {
    let sender = path.iter().position(|object| object.class() == Class::SENDER_TEMPLATE);
    let at = sender.unwrap_or(path.len());
    path.splice(at..at, new);
}

/// Replaces some of a Path's objects. A new SENDER_TSPEC takes the place of the old one.
pub(crate) fn replace(path: &mut Vec<Object>, old: impl Fn(&Object) -> bool, new: Vec<Object>) {
    let is_tspec = |object: &Object| object.class() == Class::SENDER_TSPEC;
    path.retain(|object| is_tspec(object) || !old(object));
    for object in new {
        match path.iter_mut().find(|old| is_tspec(old)).filter(|_| is_tspec(&object)) {
            Some(tspec) => *tspec = object,
            None => insert_before_sender(path, [object]),
        }
    }
}

pub(crate) fn urgent_mark(serial: u32) -> Object {
    Object::Private(Private::new(Private::URGENT, serial.to_be_bytes().to_vec()))
}

pub(crate) fn urgent_serial(private: &Private) -> Option<u32> {
    private
        .data
        .first_chunk()
        .filter(|_| private.is(Private::URGENT))
        .map(|&word| u32::from_be_bytes(word))
}

pub(crate) fn is_urgent_mark(object: &Object) -> bool {
    matches!(object, Object::Private(private) if private.is(Private::URGENT))
}
