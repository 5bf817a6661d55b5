use tower_weir::{Limiter, LookupError, ManualClock, Quota, Reason};

use super::*;
use crate::support::*;

on_each_store! {
    async fn a_pardon_lifts_the_ban_and_clears_the_count_and_the_doubling(store: Store) {
        let rig = store.rig(limits().rule(rule(Quota::per_day(2)).ban(BAN.doubling_up_to(9 * HOUR))));
        for _ in 0..2 {
            assert_eq!(rig.passes(4, user("ada")).await, 2);
            assert_eq!(rig.handle().peek("r", "ada").await.unwrap().banned_for(), Some(HOUR));
            rig.handle().pardon("r", "ada").await.unwrap();
        }
        assert_eq!(rig.handle().pardon("other", "ada").await, Err(LookupError::UnknownRule));
    }

    async fn under_a_rule_with_no_ban_a_pardon_is_a_reset(store: Store) {
        let rig = store.rig(only(Quota::per_day(1)));
        rig.send(user("ada")).await;
        rig.handle().pardon("r", "ada").await.unwrap();
        assert_eq!(rig.left("ada").await, 1);
    }

    async fn a_limiter_bans_an_account_under_any_of_its_quotas(store: Store) {
        let clock = ManualClock::new();
        let builder = Limiter::builder("logins", Quota::per_second(9)).quota(Quota::per_minute(2));
        let logins = store.limiter(builder.ban(BAN.after(2, secs(60))).clock(clock.clone())).build().unwrap();
        let attempt = async |name| logins.try_acquire(name, 1).await.err().map(|it| it.reason());

        for expected in [None, None, Some(Reason::OverQuota), Some(Reason::Banned)] {
            assert_eq!(attempt("ada").await, expected);
        }
        clock.advance(secs(120));
        assert_eq!((attempt("ada").await, logins.available("ada").await), (Some(Reason::Banned), Ok(0)));
        assert_eq!(attempt("bob").await, None);

        logins.pardon("ada").await.unwrap();
        assert_eq!(attempt("ada").await, None);
        logins.ban("bob", secs(5)).await.unwrap();
        assert_eq!(logins.try_acquire("bob", 1).await.unwrap_err().retry_after(), Some(secs(5)));
    }
}

#[test]
fn a_limiter_with_no_ban_says_so() {
    let limiter = Limiter::new("mail", Quota::per_day(1)).unwrap();
    assert_eq!(limiter.ban_blocking("ada", HOUR), Err(LookupError::RuleHasNoBan));
    assert_eq!(limiter.pardon_blocking("ada"), Ok(()));
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn a_refusal_that_another_node_repeats_after_a_pardon_starts_no_ban() {
    let server = redis_server::Server::start();
    let clock = ManualClock::new();
    let node =
        || limits().rule(rule(Quota::per_day(1)).ban(BAN.after(3, HOUR))).store(server.store());
    let [here, there] = [(); 2].map(|()| Rig::with_clock(node(), clock.clone()));
    assert_eq!(there.passes(2, user("ada")).await, 1);

    here.handle().pardon("r", "ada").await.unwrap();
    there.passes(5, user("ada")).await;
    clock.advance(secs(2));
    assert_eq!(here.handle().peek("r", "ada").await.unwrap().banned_for(), None);
}
