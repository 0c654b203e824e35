//! Wire codes that have names, and whose unknown values survive.

/// Declares a newtype with a constant for each known value. It prints and serialises as the
/// value's name, or as its number if it has none.
macro_rules! wire_code {
    ($(#[$doc:meta])* $name:ident($repr:ty) { $($constant:ident = $value:literal, $text:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $repr);

        impl $name {
            $(#[doc = concat!("`", $text, "`.")] pub const $constant: Self = Self($value);)*

            /// Whether the value has a name.
            pub fn is_known(self) -> bool {
                [$($value),*].contains(&self.0)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self.0 {
                    $($value => f.pad($text),)*
                    other => other.fmt(f),
                }
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

pub(crate) use wire_code;
