use fantoccini::Locator::Css;
use fantoccini::key::Key as Keyboard;

use super::*;
use crate::support::browser::Browser;

#[tokio::test]
#[ignore = "needs Chromium; scripts/test runs it"]
async fn an_operator_finds_a_flooding_client_and_lets_it_back_in() {
    let rig = Rig::new(site());
    let address = serve(Desk::of(&rig).0).await;
    let browser = Browser::start().await;
    let page = &browser.page;
    page.goto(&format!("http://{address}/ops/limits")).await.unwrap();
    browser.shows("No request has come").await;

    // The flood shows with no reload, and what is being typed stays.
    page.find(Css("#key")).await.unwrap().send_keys("203.0.").await.unwrap();
    let flooder = || get("/login").from("203.0.113.9");
    assert_eq!(rig.passes(50, flooder()).await, 1);
    browser.shows("Refused 49 of 50").await;
    assert_eq!(
        browser.evaluate("document.querySelector('.tiles .label').innerText").await,
        "203.0.113.9"
    );

    let field = page.active_element().await.unwrap();
    field.send_keys(&format!("113.9{}", Keyboard::Enter)).await.unwrap();
    browser.shows("it is banned for 10\u{a0}min").await;

    // On a phone, and by keyboard, with a refresh in between.
    page.set_window_size(360, 740).await.unwrap();
    page.goto(&format!("http://{address}/ops/limits/")).await.unwrap();
    let overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
    let too_wide = "[...document.querySelectorAll('body *')]
        .filter(it => it.getBoundingClientRect().right > document.documentElement.clientWidth)
        .map(it => it.outerHTML.slice(0, 200))";
    assert_eq!(browser.evaluate(overflow).await, 0, "{}", browser.evaluate(too_wide).await);
    assert_eq!(
        browser.evaluate("getComputedStyle(document.querySelector('.tiles')).display").await,
        "grid"
    );
    browser.evaluate("document.querySelector('td button').focus()").await;
    assert_eq!(rig.send(flooder()).await.status(), 429);
    browser.shows("Refused 50 of 51").await;
    page.active_element().await.unwrap().send_keys(&Keyboard::Enter).await.unwrap();

    browser.shows("The client is let back in").await;
    assert_eq!(rig.send(flooder()).await.status(), 200);
}
