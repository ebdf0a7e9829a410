//! TLS and passwords, judged by the server's own view of the connection.

use rustix::process::Signal;

use super::*;

fn doctor(bench: &Bench, url: &str) -> Vec<String> {
    bench.configure(&on_line("one", url, POOL));
    let report = bench.burnd("doctor --config burnd.toml --json").json();
    let findings = report["findings"].as_array().unwrap().iter();
    let own = findings.filter(|it| it["kind"] == "line" || it["kind"] == "settings");
    own.map(|it| it["cause"].as_str().unwrap().into()).collect()
}

#[test]
fn the_servers_certificate_is_checked_as_sslmode_says() {
    let (mut postgres, bench) = (Postgres::new(), station());
    let url = postgres.url();
    assert!(doctor(&bench, &format!("{url}?sslmode=require"))[0].contains("does not support TLS"));
    let new = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    for name in ["ca", "stranger"] {
        postgres.as_owner(
            "openssl",
            &format!("{new} -subj /CN={name} -keyout {name}.key -out {name}.crt"),
        );
        bench.write(&format!("{name}.crt"), postgres.bench.read(&format!("{name}.crt")));
    }
    let leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let files = "-CA ca.crt -CAkey ca.key -keyout data/server.key -out data/server.crt";
    postgres.as_owner("openssl", &format!("{new} -subj /CN=db {leaf} {files}"));
    bench.write("server.crt", postgres.bench.read("data/server.crt"));
    postgres.sql("ALTER SYSTEM SET ssl = on");
    postgres.stop(Signal::INT);
    postgres.start();

    let misnamed = url.replace("127.0.0.1", "localhost");
    for (url, query, complaint) in [
        (&url, "sslmode=require", None),
        (&url, "sslmode=verify-full&sslrootcert=server.crt", None),
        (&misnamed, "sslmode=verify-ca&sslrootcert=ca.crt", None),
        (&misnamed, "sslrootcert=ca.crt", Some("not valid for name")),
        (&url, "sslmode=verify-full", Some("UnknownIssuer")),
        (&url, "sslmode=require&sslrootcert=stranger.crt", Some("UnknownIssuer")),
        (&url, "sslrootcert=password", Some("no sound certificate")),
        (&url, "sslmode=always", Some("sslmode is unknown")),
    ] {
        let found = doctor(&bench, &format!("{url}?{query}"));
        assert_eq!(found.len(), complaint.iter().len(), "{query}: {found:?}");
        assert!(complaint.is_none_or(|it| found[0].contains(it)), "{query}: {found:?}");
    }
    let daemon = bench.serve(&on_line("one", &format!("{url}?sslrootcert=ca.crt"), POOL));
    assert_eq!(settled(&daemon), 5);
    let query = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
        WHERE usename = 'burnd'";
    assert_eq!(postgres.sql(query), "t");
}

#[test]
fn the_password_comes_from_a_file_or_a_credential_and_is_never_shown() {
    let (postgres, bench) = (Postgres::new(), station());
    let settings = on_line("one", &postgres.url(), POOL);
    bench.write("password", "wrong horse");
    let daemon = bench.serve(&settings);
    let mut said = bench.burnd("status").exits(0).says("password authentication failed").stderr;
    bench.write("password", format!("\u{feff}{}\r\n", Postgres::PASSWORD));
    becomes(&daemon, "connected");
    said += &(daemon.log() + &daemon.get("/v1/line").to_string());
    daemon.stop();

    bench.configure(&settings.replace("password-file = 'password'", ""));
    bench.write("credentials/postgres-password", Postgres::PASSWORD);
    let doctor = "doctor --config burnd.toml";
    bench.burnd(doctor).says("problem[line]").says("password missing");
    let credentials = format!("CREDENTIALS_DIRECTORY={}", bench.path("credentials").display());
    bench.tool("env", &format!("{credentials} {BURND} {doctor}")).says("ok  line");

    for url in [
        "postgresql://burnd:horse@127.0.0.1/burnd?horse=1",
        "horse",
        "postgres://a:@horse@127.0.0.1",
        "mysql://a:horse@127.0.0.1",
    ] {
        said += &refused(&bench, &on_line("one", url, POOL)).says("line.postgres").stderr;
    }
    bench.write("password", "one horse\nanother horse");
    said += &refused(&bench, &settings).says("line.password-file").stderr;
    assert!(!said.contains("horse"), "{said}");
}

#[test]
fn stations_that_start_together_migrate_once_in_a_schema_made_for_them() {
    let postgres = Postgres::new();
    postgres.sql("ALTER DATABASE burnd OWNER TO admin; CREATE SCHEMA burnd AUTHORIZATION burnd");
    postgres.sql("ALTER DATABASE burnd SET default_transaction_isolation = 'serializable'");
    let (benches, url) = ([0; 8].map(|_| station()), &postgres.url());
    let daemons: Vec<_> = std::thread::scope(|scope| {
        let start = |(at, bench)| {
            scope.spawn(move || Bench::serve(bench, &on_line(&format!("s{at}"), url, POOL)))
        };
        let threads: Vec<_> = benches.iter().enumerate().map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert!(daemons.iter().all(|daemon| settled(daemon) == 5));
    assert!(!postgres.bench.text("log").contains("ERROR"), "{}", postgres.bench.text("log"));
    assert_eq!(postgres.sql("SELECT version, next FROM burnd.line, burnd.pools"), "1|40");
}
