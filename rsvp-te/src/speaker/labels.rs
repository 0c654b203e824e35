//! Choosing the label that an LSP arrives with (RFC 3209 §4.1.1.1, RFC 3473 §2.5, §2.6, §9.5.2).

use std::ops::RangeInclusive;

use switchback_mpls::{Label, LabelLease};

use super::checks::{IPV6, payload};
use super::local::Local;
use crate::packet::{Object, Private, Problem};
use crate::stored::find;
use crate::{Happening, Lsp, Role, TailLabel};

/// How many labels of a label set are tried before it is refused.
const ATTEMPTS: usize = 256;

/// The labels that a Path's label sets leave.
#[derive(Default)]
pub(super) struct Allowed {
    /// `None` if only exclusions are given.
    included: Option<Vec<RangeInclusive<u32>>>,
    excluded: Vec<RangeInclusive<u32>>,
}

impl Allowed {
    pub(super) fn by<'a>(path: impl IntoIterator<Item = &'a Object>) -> Result<Self, Problem> {
        let mut allowed = Self::default();
        for set in path.into_iter().filter_map(|object| find!([object], LabelSet)) {
            let ranges = set.ranges().ok_or(Problem::LABEL_SET)?;
            match set.excludes() {
                true => allowed.excluded.extend(ranges),
                false => allowed.included.get_or_insert_default().extend(ranges),
            }
        }
        Ok(allowed)
    }

    pub(super) fn contains(&self, label: Label) -> bool {
        let within =
            |ranges: &[RangeInclusive<u32>]| ranges.iter().any(|r| r.contains(&label.value()));
        self.included.as_deref().is_none_or(within) && !within(&self.excluded)
    }

    fn is_everything(&self) -> bool {
        self.included.is_none() && self.excluded.is_empty()
    }

    /// Labels to try: those of the included ranges, leaping over the excluded ones.
    fn candidates(&self) -> impl Iterator<Item = Label> {
        let everything = self.included.is_none().then_some(0..=u32::MAX);
        let ranges = self.included.iter().flatten().cloned().chain(everything);
        let values = ranges.flat_map(|range| {
            let first = (*range.start()).max(Label::FIRST_UNRESERVED.value());
            let next = |value: &u32| {
                let gap = self.excluded.iter().find(|gap| gap.contains(value));
                gap.map_or(*value, |gap| *gap.end()).checked_add(1)
            };
            std::iter::successors(Some(first), next).take_while(move |value| value <= range.end())
        });
        values.take(ATTEMPTS).filter_map(|value| Label::new(value).ok())
    }
}

/// Whether a Path's label sets leave the label that its LSP has.
pub(super) fn allows_label(lsp: &Lsp, path: &[Object]) -> bool {
    lsp.in_label.is_some_and(|label| Allowed::by(path).is_ok_and(|set| set.contains(label)))
}

/// Whether a null label would not do for the tail of this Path.
fn needs_own_label(path: &[Object], is_explicit: bool) -> bool {
    // A router that pops for the tail knows the LSP's treatment; an explicit null says nothing.
    path.iter().any(|object| match object {
        Object::Private(private) if private.is(Private::MODEL) => is_explicit,
        Object::ELsp(_) | Object::LLsp(_) => is_explicit,
        Object::Private(private) => private.enterprise == Private::ENTERPRISE,
        Object::UpstreamLabel(_) => true,
        _ => false,
    })
}

impl Local {
    /// Gives an LSP its incoming label. It keeps the one that it has, unless that is a null label
    /// which no longer serves.
    pub(super) fn assign_label(&mut self, lsp: &mut Lsp, path: &[Object]) -> Result<(), Problem> {
        if let Some(label) = lsp.in_label
            && (lsp.lease.is_some() || !needs_own_label(path, label != Label::IMPLICIT_NULL))
        {
            return allows_label(lsp, path).then_some(()).ok_or(Problem::LABEL_SET);
        }
        let allowed = Allowed::by(path)?;
        let generalized = |value: &u32| Label::new(*value).ok();
        let before_restart =
            find!(path, RecoveryLabel)
                .copied()
                .or(find!(path, GeneralizedRecoveryLabel).and_then(generalized));
        let lease = if let Some(lease) = before_restart.and_then(|label| self.recovery.claim(label))
        {
            lsp.recovering = lsp.role == Role::Transit;
            self.record(lsp, Happening::Recovered);
            lease
        } else if let Some(null) = self.null_label(lsp, path).filter(|&null| allowed.contains(null))
        {
            lsp.in_label = Some(null);
            return Ok(());
        } else {
            self.lease(&allowed, find!(path, SuggestedLabel).and_then(generalized))?
        };
        (lsp.in_label, lsp.lease) = (Some(lease.label()), Some(lease));
        Ok(())
    }

    fn null_label(&self, lsp: &Lsp, path: &[Object]) -> Option<Label> {
        let is_explicit = self.settings.tail_label == TailLabel::ExplicitNull;
        if lsp.role != Role::Tail || needs_own_label(path, is_explicit) {
            return None;
        }
        match self.settings.tail_label {
            TailLabel::Allocated => None,
            TailLabel::ImplicitNull => Some(Label::IMPLICIT_NULL),
            TailLabel::ExplicitNull if payload(path) == Some(IPV6) => {
                Some(Label::IPV6_EXPLICIT_NULL)
            }
            TailLabel::ExplicitNull => Some(Label::IPV4_EXPLICIT_NULL),
        }
    }

    fn lease(&self, allowed: &Allowed, suggested: Option<Label>) -> Result<LabelLease, Problem> {
        let claim = |label| allowed.contains(label).then(|| self.labels.claim(label)).flatten();
        if let Some(lease) = suggested.and_then(claim) {
            return Ok(lease);
        }
        if allowed.is_everything() {
            return self.labels.allocate().ok_or(Problem::LABEL_ALLOCATION_FAILURE);
        }
        let any = || self.labels.allocate().filter(|lease| allowed.contains(lease.label()));
        allowed.candidates().find_map(claim).or_else(any).ok_or(Problem::LABEL_SET)
    }

    /// The label for packets from the tail, which the explicit route may dictate.
    pub(super) fn reverse_lease(&mut self, dictated: Option<u32>) -> Result<LabelLease, Problem> {
        let Some(value) = dictated else { return self.lease(&Allowed::default(), None) };
        let label = Label::new(value).ok();
        let lease = label.and_then(|label| self.recovery.claim(label).or(self.labels.claim(label)));
        lease.ok_or(Problem::BAD_EXPLICIT_ROUTE)
    }
}

/// Whether packets can be sent with a label that another router gave.
pub(super) fn is_usable(label: &Label) -> bool {
    !label.is_reserved()
        || [Label::IPV4_EXPLICIT_NULL, Label::IPV6_EXPLICIT_NULL, Label::IMPLICIT_NULL]
            .contains(label)
}
