-- Makes the role that the service runs as under Compose, or gives it its current password.
\set ON_ERROR_STOP on
\getenv password SERVICE_PASSWORD
SELECT 'CREATE ROLE equipoise_service'
WHERE NOT EXISTS (SELECT FROM pg_roles WHERE rolname = 'equipoise_service') \gexec
ALTER ROLE equipoise_service LOGIN PASSWORD :'password';
