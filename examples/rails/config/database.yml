production:
  adapter: sqlite3
  database: <%= ENV.fetch("DATABASE_PATH") %>
  timeout: 5000
