//! The status page, in a browser and as others might try it. `KITHFS_TEST_SCREENSHOTS` names a directory for pictures.

use std::fs;
use std::process::Command;

use crate::harness::*;
use crate::repair::TWO_OF_FOUR;

const ODD_NAME: &str = "<b id=x>\"\\nas</b>";

/// The page as Chromium has built it.
fn visit(scratch: &Scratch, address: &str, name: &str) -> String {
    let chromium = |more: &[&str]| {
        let mut command = Command::new("chromium");
        command.args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
            "--hide-scrollbars",
        ]);
        command.args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
        command.args(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]);
        if rustix::process::geteuid().is_root() {
            command.arg("--no-sandbox");
        }
        command.arg(format!("--user-data-dir={}", text(&scratch.path("browser")))).args(more).arg(address);
        Outcome::of(&mut command).expect(0).stdout
    };
    if let Ok(directory) = std::env::var("KITHFS_TEST_SCREENSHOTS") {
        for (layout, size, scheme) in [("light", "1000,1060", 1), ("dark", "1000,1060", 0), ("narrow", "500,1500", 1)] {
            let file = format!("--screenshot={directory}/{name}-{layout}.png");
            let size = format!("--window-size={size}");
            chromium(&[&file, &size, &format!("--blink-settings=preferredColorScheme={scheme}")]);
        }
    }
    chromium(&["--dump-dom"])
}

fn get(address: &str, more: &[&str]) -> Outcome {
    Outcome::of(Command::new("curl").args(["--silent", "--fail", "--noproxy", "*"]).args(more).arg(address))
}

/// Where the link that comes last before some text leads.
fn follow(origin: &str, page: &str, label: &str) -> String {
    let before = page.split_once(label).unwrap_or_else(|| panic!("{label} is not in {page}")).0;
    format!("{origin}{}", before.rsplit("href=\"").next().unwrap().split('"').next().unwrap().replace("&amp;", "&"))
}

#[test]
fn the_page_shows_a_healthy_and_a_degraded_circle_and_downloads_an_old_version() {
    let scratch = Scratch::with(&[("repair.typical_downtime", "1s"), ("cluster.heartbeat", "1s")]).only_on_request();
    let (owner, _) = scratch.circle_around(scratch.device("my-laptop"), 0, TWO_OF_FOUR);
    let mut holders =
        ["attic-nas", "office-desktop", "travel-laptop", "lab-server"].map(|name| scratch.holder(name, &owner));
    let name = "letters/<img src=x onerror=alert(1)> é.txt";
    let old = [vec![0; 200_000], noise(1, 3 * MIB)].concat();
    owner.write(name, "");
    std::os::unix::fs::FileExt::write_all_at(&fs::File::create(owner.at(name)).unwrap(), &old[200_000..], 200_000)
        .unwrap();
    owner.sync();
    owner.write(name, "new");
    owner.sync();
    let sockets =
        || sh("/".as_ref(), &format!("ss -Htlnp | grep 'pid={},' | awk '{{ print $4 }}'", owner.process().unwrap()));
    assert_eq!(sockets().lines().count(), 1, "the page is off until it is asked for");
    let address = owner.ok(&["ui"]).trim().to_owned();
    let (origin, token) = address.split_once("/?token=").unwrap();
    assert!(origin.starts_with("http://127.0.0.1:") && sockets().contains(&origin[7..]));
    assert_eq!(owner.ok(&["ui"]).trim(), address);

    let page = visit(&scratch, &address, "healthy");
    assert!(page.contains("<h1>Safe</h1>") && page.contains(">any 2<") && page.contains("attic-nas"), "{page}");
    let snapshots = get(&follow(origin, &page, ">Old versions"), &[]).stdout;
    let oldest = follow(origin, &snapshots, "</main>");
    let directory = follow(origin, &get(&oldest, &[]).stdout, "><bdi>letters");
    let listing = visit(&scratch, &directory, "files");
    assert!(!listing.contains("<img"));
    get(&follow(origin, &listing, "&lt;img"), &["--output", text(&scratch.path("download"))]).expect(0);
    assert!(fs::read(scratch.path("download")).unwrap() == old);

    holders[2].destroy();
    owner.await_state("degraded");
    let page = visit(&scratch, &address, "degraded");
    assert!(page.contains("<h1>Degraded</h1>") && page.contains(">any 1<") && page.contains("likely gone"), "{page}");

    let mut odd = scratch.device("odd");
    odd.name = ODD_NAME.into();
    let _odd = odd.joined(&owner);
    let page = get(&address, &[]).expect(0).stdout;
    assert!(page.contains("&lt;b id=x&gt;") && !page.contains("<b id"));
    let metrics = get(&format!("{origin}/metrics"), &["--oauth2-bearer", token]).expect(0);
    metrics.says(r#"kithfs_peer_online{peer="<b id=x>\"\\nas</b>",id=""#).says("kithfs_members 6");
    assert!(owner.ok(&["metrics"]).contains("kithfs_traffic_bytes_total{kind=\"backup_sent\"}"));

    for path in ["/", "/metrics", "/snapshots", "/style.css", "/?token=", &format!("/?token={}", &token[1..])] {
        get(&format!("{origin}{path}"), &[]).expect(22);
    }
    get(&address, &["--header", &format!("Host: example.org:{}", origin.rsplit(':').next().unwrap())]).expect(22);
    owner.ok(&["ui", "--off"]);
    wait_for("the page to close", || sockets().lines().count() == 1);
}
