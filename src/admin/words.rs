//! Figures and causes, as the page puts them. Templates pass their arguments by reference.

use crate::tracking::Grounds;

/// With commas between the thousands.
pub(super) fn count(number: &impl ToString) -> String {
    let mut digits = number.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

/// In its two largest units.
pub(super) fn time(seconds: &u64) -> String {
    let pair = |large, large_unit, small, small_unit| match small {
        0 => format!("{large}\u{a0}{large_unit}"),
        _ => format!("{large}\u{a0}{large_unit} {small}\u{a0}{small_unit}"),
    };
    match *seconds {
        seconds @ ..60 => format!("{seconds}\u{a0}s"),
        seconds @ ..3_600 => pair(seconds / 60, "min", seconds % 60, "s"),
        seconds @ ..86_400 => pair(seconds / 3_600, "h", seconds % 3_600 / 60, "min"),
        seconds => pair(seconds / 86_400, "d", seconds % 86_400 / 3_600, "h"),
    }
}

/// A message of the library's, which begins in lower case and has no full stop.
pub(super) fn sentence(message: &str) -> String {
    let mut characters = message.chars();
    let is_a_setting = message.split(' ').next().is_some_and(|word| word.contains(['_', '-']));
    let first = characters.next().map(|it| if is_a_setting { it } else { it.to_ascii_uppercase() });
    first.into_iter().chain(characters).chain(['.']).collect()
}

pub(super) fn grounds(grounds: &Grounds) -> &'static str {
    match grounds {
        Grounds::OverQuota => "its quota was used up",
        Grounds::Blocked => "its plan is blocked",
        Grounds::TooCostly => "it cost more than its quota can ever hold",
        Grounds::Shed => "it gave way to other requests, under overload or a reserve",
        Grounds::StoreUnavailable => "the store could not be asked",
        Grounds::MissingKey => "it had no key",
        Grounds::Banned => "it was banned",
    }
}
