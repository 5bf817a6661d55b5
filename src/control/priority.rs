//! How much a request matters when not all can be served.

use std::fmt;
use std::iter::Sum;
use std::ops::{Index, IndexMut};

/// How much a request matters. An [adaptive](crate::Rule::adaptive) rule sheds the lowest first, and a
/// [reserve](crate::Rule::reserve) is for critical requests alone. They are ordered from low to critical.
///
/// With the `serde` feature it is written as `"low"`, `"normal"` or `"critical"`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "lowercase"))]
pub enum Priority {
    /// Work that can wait, such as a crawler's. It gets what the others leave.
    Low,
    /// What a request has unless it is given another.
    #[default]
    Normal,
    /// Work that must go through, such as checkout. It is shed only if it alone is too much.
    Critical,
}

/// A value for each priority.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ByPriority<T>([T; 3]);

impl Priority {
    pub(crate) const ALL: [Self; 3] = [Self::Low, Self::Normal, Self::Critical];

    pub(crate) fn below(self) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |&other| other < self)
    }

    pub(crate) fn above(self) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |&other| other > self)
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Low => "low",
            Self::Normal => "normal",
            Self::Critical => "critical",
        })
    }
}

impl<T> ByPriority<T> {
    #[cfg(feature = "metrics")]
    pub(crate) fn from_fn(make: impl FnMut(Priority) -> T) -> Self {
        Self(Priority::ALL.map(make))
    }

    pub(crate) fn total(&self, levels: impl IntoIterator<Item = Priority>) -> T
    where
        T: Copy + Sum,
    {
        levels.into_iter().map(|level| self[level]).sum()
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut()
    }
}

impl<T> Index<Priority> for ByPriority<T> {
    type Output = T;

    fn index(&self, priority: Priority) -> &T {
        &self.0[priority as usize]
    }
}

impl<T> IndexMut<Priority> for ByPriority<T> {
    fn index_mut(&mut self, priority: Priority) -> &mut T {
        &mut self.0[priority as usize]
    }
}
