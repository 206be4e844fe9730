-- One schema for SQLite and PostgreSQL. Times are Unix seconds, and lists are JSON text.

CREATE TABLE secrets (
    name TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

CREATE TABLE milestones (
    name TEXT PRIMARY KEY,
    reached_at DOUBLE PRECISION NOT NULL
);

CREATE TABLE workspaces (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    tier TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    user_rate_limit BIGINT,
    key_rate_limit BIGINT,
    workspace_rate_limit BIGINT,
    cors_origins TEXT NOT NULL
);

CREATE TABLE users (
    id TEXT PRIMARY KEY,
    email TEXT NOT NULL UNIQUE,
    password_hash TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    disabled BOOLEAN NOT NULL
);

CREATE TABLE members (
    workspace_id TEXT NOT NULL REFERENCES workspaces (id) ON DELETE CASCADE,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    role TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    PRIMARY KEY (workspace_id, user_id)
);
CREATE INDEX members_by_user ON members (user_id);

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
    FOREIGN KEY (workspace_id, user_id) REFERENCES members (workspace_id, user_id) ON DELETE CASCADE
);
CREATE INDEX sessions_by_member ON sessions (workspace_id, user_id);
CREATE INDEX sessions_by_user ON sessions (user_id, id);

-- created_by is no foreign key, because keys outlive their creator's account.
CREATE TABLE api_keys (
    id TEXT PRIMARY KEY,
    workspace_id TEXT NOT NULL REFERENCES workspaces (id) ON DELETE CASCADE,
    name TEXT NOT NULL,
    prefix TEXT NOT NULL,
    digest BYTEA NOT NULL,
    scopes TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    created_by TEXT,
    creator_role TEXT NOT NULL,
    expires_at DOUBLE PRECISION,
    allowed_cidrs TEXT NOT NULL,
    workspace_ids TEXT NOT NULL,
    rate_limit BIGINT,
    revoked_at DOUBLE PRECISION,
    replaced_by TEXT
);
CREATE INDEX api_keys_by_workspace ON api_keys (workspace_id, id);
CREATE INDEX api_keys_by_creator ON api_keys (created_by, workspace_id);

-- search_text and tag_text are case-folded by the application, so both databases match alike.
CREATE TABLE contacts (
    id TEXT PRIMARY KEY,
    workspace_id TEXT NOT NULL REFERENCES workspaces (id) ON DELETE CASCADE,
    created_at DOUBLE PRECISION NOT NULL,
    updated_at DOUBLE PRECISION NOT NULL,
    email TEXT NOT NULL,
    first_name TEXT,
    last_name TEXT,
    company TEXT,
    title TEXT,
    phone TEXT,
    tags TEXT NOT NULL,
    search_text TEXT NOT NULL,
    tag_text TEXT NOT NULL,
    custom_fields TEXT NOT NULL,
    UNIQUE (workspace_id, email)
);
CREATE INDEX contacts_by_workspace ON contacts (workspace_id, id);

-- The bucket and usage of one user, key, session or workspace, as MessagePack.
CREATE TABLE checkpoints (
    workspace_id TEXT NOT NULL,
    subject TEXT NOT NULL,
    meter BYTEA NOT NULL,
    PRIMARY KEY (workspace_id, subject)
);

-- Batches of meters that changed since they were last written to checkpoints, as MessagePack.
CREATE TABLE checkpoint_journal (
    number BIGINT NOT NULL,
    meters BYTEA NOT NULL
);

-- No foreign keys, because the log outlives what it speaks of.
CREATE TABLE audit_log (
    id TEXT PRIMARY KEY,
    workspace_id TEXT,
    created_at DOUBLE PRECISION NOT NULL,
    action TEXT NOT NULL,
    outcome TEXT NOT NULL,
    actor_type TEXT NOT NULL,
    actor_id TEXT NOT NULL,
    credential_id TEXT,
    target_id TEXT NOT NULL,
    ip TEXT,
    request_id TEXT,
    details TEXT NOT NULL
);
CREATE INDEX audit_log_by_workspace ON audit_log (workspace_id, id);
