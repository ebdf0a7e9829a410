CREATE TABLE burnd.line (
    id       text NOT NULL,
    version  integer NOT NULL,
    restores integer NOT NULL  -- how often the database was found to have gone back in time
);
INSERT INTO burnd.line VALUES (md5(random()::text || clock_timestamp()::text), 0, 0);

CREATE TABLE burnd.stations (
    name      text PRIMARY KEY,
    identity  text,  -- of its state folder; NULL once the name is released
    token     text NOT NULL DEFAULT '',
    turn      bigint NOT NULL DEFAULT 0,
    restores  integer NOT NULL,  -- the line's, when the station last had no number to report
    version   text NOT NULL DEFAULT '',
    joined_at timestamptz NOT NULL DEFAULT now(),
    seen_at   timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE burnd.pools (
    name       text PRIMARY KEY,
    definition text NOT NULL,
    earlier    text[] NOT NULL DEFAULT '{}',  -- its definitions before it was extended
    length     bigint NOT NULL,
    next       bigint NOT NULL DEFAULT 0,
    defined_by text NOT NULL
);

CREATE TABLE burnd.leases (
    pool      text NOT NULL REFERENCES burnd.pools,
    first     bigint NOT NULL,
    last      bigint NOT NULL,
    count     integer NOT NULL,
    station   text NOT NULL,
    leased_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (pool, first)
);

-- A value may be secret, so only its digest is here.
CREATE TABLE burnd.numbers (
    digest  bytea NOT NULL,
    station text NOT NULL,
    pool    text NOT NULL,
    job     bigint,  -- NULL while the station has only claimed it
    PRIMARY KEY (digest, station)
);

CREATE TABLE burnd.records (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    station      text NOT NULL,
    job          bigint NOT NULL,
    slot         text NOT NULL,
    result       text NOT NULL,
    error_code   text,
    chip         text,
    image_sha256 text,
    started_at   timestamptz NOT NULL,
    ended_at     timestamptz NOT NULL,
    seconds      double precision NOT NULL,
    received_at  timestamptz NOT NULL DEFAULT now(),
    record       jsonb NOT NULL,
    -- A station that is restored from a backup uses its ids again, so they are no key.
    digest       bytea NOT NULL,
    UNIQUE (station, digest)
);
CREATE INDEX records_by_time ON burnd.records (ended_at, id);

CREATE TABLE burnd.record_serials (
    record bigint NOT NULL REFERENCES burnd.records ON DELETE CASCADE,
    pool   text NOT NULL,  -- '' for the barcode
    value  text NOT NULL
);
CREATE INDEX record_serials_by_value ON burnd.record_serials (lower(value));
CREATE INDEX record_serials_by_record ON burnd.record_serials (record);
