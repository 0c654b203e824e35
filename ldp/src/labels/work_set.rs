//! A set of FECs that need attention, at one bit each however often they are marked.

use super::table::FecId;

#[derive(Debug, Default)]
pub(super) struct WorkSet {
    words: Vec<u64>,
    len: usize,
    /// Goes round the set, so that no FEC is starved by the churn of others.
    cursor: usize,
}

impl WorkSet {
    pub(super) fn insert(&mut self, id: FecId) {
        let (word, bit) = Self::place(id);
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        self.len += usize::from(self.words[word] & bit == 0);
        self.words[word] |= bit;
    }

    pub(super) fn remove(&mut self, id: FecId) {
        if self.contains(id) {
            let (word, bit) = Self::place(id);
            self.words[word] &= !bit;
            self.len -= 1;
        }
    }

    pub(super) fn contains(&self, id: FecId) -> bool {
        let (word, bit) = Self::place(id);
        self.words.get(word).is_some_and(|word| word & bit != 0)
    }

    pub(super) fn pop(&mut self) -> Option<FecId> {
        while self.len > 0 {
            let (word, bit) = (self.cursor / 64, self.cursor % 64);
            match self.words.get(word).map(|word| word >> bit) {
                None => self.cursor = 0,
                Some(0) => self.cursor = (word + 1) * 64,
                Some(ahead) => {
                    let id = FecId::new(self.cursor + ahead.trailing_zeros() as usize);
                    self.remove(id);
                    self.cursor = id.index() + 1;
                    return Some(id);
                }
            }
        }
        None
    }

    /// Moves every member of `other` here.
    pub(super) fn append(&mut self, other: &mut Self) {
        self.extend(std::iter::from_fn(|| other.pop()));
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn place(id: FecId) -> (usize, u64) {
        (id.index() / 64, 1 << (id.index() % 64))
    }
}

impl Extend<FecId> for WorkSet {
    fn extend<I: IntoIterator<Item = FecId>>(&mut self, ids: I) {
        ids.into_iter().for_each(|id| self.insert(id));
    }
}
