-- A change to any number of rows takes effect by one row here, and its rows follow in slices.
CREATE TABLE bulk_changes (
    number BIGINT PRIMARY KEY,
    kind TEXT NOT NULL,
    owner_id TEXT NOT NULL,
    subject TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    audit TEXT,
    app_id TEXT NOT NULL,
    kept_id TEXT NOT NULL,
    role TEXT NOT NULL,
    announcement TEXT,
    reached TEXT NOT NULL
);
CREATE INDEX bulk_changes_by_subject ON bulk_changes (subject, kind);
CREATE INDEX bulk_changes_by_owner ON bulk_changes (owner_id, number);

-- The number of the latest bulk change. A new row keeps it as its epoch, so that a bulk change
-- covers the rows whose epoch is below its own number, whatever the clocks say.
CREATE TABLE bulk_epoch (number BIGINT NOT NULL);
INSERT INTO bulk_epoch VALUES (0);

ALTER TABLE sso_links ADD COLUMN epoch BIGINT NOT NULL DEFAULT 0;
ALTER TABLE api_keys ADD COLUMN epoch BIGINT NOT NULL DEFAULT 0;
DROP INDEX api_keys_by_creator;
CREATE INDEX api_keys_by_creator ON api_keys (created_by, workspace_id, id);
DROP INDEX members_by_user;
CREATE INDEX members_by_user ON members (user_id, workspace_id);

-- Sessions lose their foreign key, whose cascade deleted all of a member's in one transaction.
-- SQLite can drop one only by building the table again, and with it the table that refers to it.
CREATE TABLE old_sessions AS SELECT * FROM sessions;
CREATE TABLE old_enrolments AS SELECT * FROM totp_enrolments;
DROP TABLE totp_enrolments;
DROP TABLE sessions;
CREATE TABLE sessions (
    id TEXT PRIMARY KEY,
    workspace_id TEXT NOT NULL,
    user_id TEXT NOT NULL,
    scopes TEXT,
    device TEXT NOT NULL,
    ip TEXT,
    created_at DOUBLE PRECISION NOT NULL,
    refresh_digest BYTEA NOT NULL,
    refresh_expires_at DOUBLE PRECISION NOT NULL,
    expires_at DOUBLE PRECISION NOT NULL,
    replaced_tokens TEXT NOT NULL,
    two_factor BOOLEAN NOT NULL DEFAULT FALSE,
    connection_id TEXT,
    app_id TEXT,
    epoch BIGINT NOT NULL DEFAULT 0
);
CREATE TABLE totp_enrolments (
    session_id TEXT PRIMARY KEY REFERENCES sessions (id) ON DELETE CASCADE,
    secret BYTEA NOT NULL,
    expires_at DOUBLE PRECISION NOT NULL
);
INSERT INTO sessions SELECT *, 0 FROM old_sessions;
INSERT INTO totp_enrolments SELECT * FROM old_enrolments;
DROP TABLE old_enrolments;
DROP TABLE old_sessions;
CREATE INDEX sessions_by_workspace ON sessions (workspace_id, id);
CREATE INDEX sessions_by_member ON sessions (workspace_id, user_id, id);
CREATE INDEX sessions_by_user ON sessions (user_id, id);
CREATE INDEX sessions_by_app ON sessions (app_id, workspace_id, id) WHERE app_id IS NOT NULL;
CREATE INDEX sessions_by_connection ON sessions (connection_id, workspace_id, id)
    WHERE connection_id IS NOT NULL;
CREATE INDEX sessions_by_end ON sessions (expires_at);
