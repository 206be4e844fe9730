-- The operator sets these. Overrides and metadata are JSON objects.
ALTER TABLE workspaces ADD COLUMN plan TEXT;
ALTER TABLE workspaces ADD COLUMN limit_overrides TEXT NOT NULL DEFAULT '{}';
ALTER TABLE workspaces ADD COLUMN suspended BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE workspaces ADD COLUMN metadata TEXT;

-- A key that came from a rotation names the first key of its line, and shares that key's counters.
ALTER TABLE api_keys ADD COLUMN lineage_id TEXT;
ALTER TABLE api_keys ADD COLUMN disabled BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE api_keys ADD COLUMN disabled_by_admin BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE api_keys ADD COLUMN metadata TEXT;
CREATE INDEX api_keys_by_lineage ON api_keys (lineage_id) WHERE lineage_id IS NOT NULL;

-- Days are numbered from 1 January 1970, in UTC. Of what was spent in the month of that day,
-- spent_earlier is the part from before it.
CREATE TABLE quotas (
    workspace_id TEXT NOT NULL,
    subject TEXT NOT NULL,
    spent BIGINT NOT NULL,
    day BIGINT NOT NULL,
    spent_earlier BIGINT NOT NULL,
    PRIMARY KEY (workspace_id, subject)
);
CREATE INDEX quotas_by_day ON quotas (day);

-- No foreign key, because a deleted workspace's last month is still billed.
CREATE TABLE workspace_usage (
    workspace_id TEXT NOT NULL,
    day BIGINT NOT NULL,
    outcome TEXT NOT NULL,
    requests BIGINT NOT NULL,
    cost BIGINT NOT NULL,
    PRIMARY KEY (workspace_id, day, outcome)
);
CREATE INDEX workspace_usage_by_day ON workspace_usage (day);
