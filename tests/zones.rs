//! A system with only some of the time zones. This is apart from the suite because the tz database is
//! chosen once for a whole process.
#![cfg(feature = "time-zone")]

use std::process::Command;

use tower_weir::{Quota, RateLimitLayer, Rule};

#[test]
fn a_zone_that_the_system_lacks_comes_from_the_bundled_ones() {
    const NAME: &str = "a_zone_that_the_system_lacks_comes_from_the_bundled_ones";
    if std::env::var_os("TZDIR")
        .is_some_and(|folder| folder.to_string_lossy().ends_with("few-zones"))
    {
        assert!(jiff::tz::TimeZone::get("US/Eastern").is_err());
        let rule = Rule::new("r", Quota::per_month(1)).time_zone("US/Eastern");
        RateLimitLayer::builder().rule(rule).build().unwrap();
        return;
    }

    let directory = tempfile::tempdir().unwrap();
    let folder = directory.path().join("few-zones");
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(folder.join("Nowhere"), b"TZif").unwrap();
    let output = Command::new(std::env::current_exe().unwrap())
        .arg(NAME)
        .env("TZDIR", folder)
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
}
