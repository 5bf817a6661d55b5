//! A flood pays for itself.

use tower_weir::{Charge, Key, MemoryStore, Quota, Rule};

use crate::support::*;

#[tokio::test]
async fn a_rule_with_more_than_its_share_pays_for_its_own_keys() {
    // The flood's keys are fuller than the customers', and come alone or beside another rule's.
    for flooded in [&["logins"][..], &["logins", "pages"]] {
        let keyed = |name, quota| Rule::new(name, quota).key(Key::header("x-user"));
        let builder = only(Quota::per_month(1_000))
            .rule(keyed("logins", Quota::per_hour(3)))
            .rule(keyed("pages", Quota::per_hour(1)));
        let rig = Rig::new(builder.store(MemoryStore::with_max_keys(10_000)));
        let handle = rig.handle();
        for customer in 0..100 {
            drop(handle.check(&[Charge::new("r", customer.to_string()).cost(300)]).await.unwrap());
        }

        for name in 0..12_000 {
            let charges: Vec<_> =
                flooded.iter().map(|rule| Charge::new(rule, name.to_string())).collect();
            assert!(handle.check(&charges).await.unwrap().refusal().is_none());
        }
        // Further customers come in at the flood's expense too.
        for customer in 100..400 {
            drop(handle.check(&[Charge::new("r", customer.to_string()).cost(300)]).await.unwrap());
        }

        assert_eq!(handle.stats().keys_held, 10_000);
        for customer in 0..400 {
            assert_eq!(rig.left(&customer.to_string()).await, 700, "{flooded:?}");
        }
    }
}
