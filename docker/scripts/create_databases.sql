-- Separate owners: the ledger holds the noise's seeds, and Airflow's account must not read it.
\getenv airflow_password AIRFLOW_DB_PASSWORD
\getenv ledger_password LEDGER_DB_PASSWORD

CREATE ROLE airflow LOGIN PASSWORD :'airflow_password';
CREATE ROLE ledger LOGIN PASSWORD :'ledger_password';
CREATE DATABASE airflow OWNER airflow;
CREATE DATABASE ledger OWNER ledger;
REVOKE ALL ON DATABASE airflow, ledger FROM PUBLIC;

-- A failed statement or a rejected row would put the seeds into the server's log.
ALTER DATABASE ledger SET log_min_error_statement = panic;
ALTER DATABASE ledger SET log_error_verbosity = terse;
