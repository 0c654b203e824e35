//! A tunnel's settings, without a second copy of each.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::config::{Config, TunnelConfig};

/// The settings that a tunnel was last loaded with, which outlive their configuration until a pass
/// over the next one has reached it.
pub(crate) enum Configured {
    /// One of a configuration's tunnels, by its place.
    Listed(Arc<Config>, usize),
    /// What was derived for a part of a pair.
    Derived(Box<TunnelConfig>),
}

impl Deref for Configured {
    type Target = TunnelConfig;

    fn deref(&self) -> &TunnelConfig {
        match self {
            Self::Listed(config, place) => &config.tunnels[*place],
            Self::Derived(config) => config,
        }
    }
}

impl From<TunnelConfig> for Configured {
    fn from(config: TunnelConfig) -> Self {
        Self::Derived(Box::new(config))
    }
}

impl fmt::Debug for Configured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
