require "sqlite3"

SQLite3::Database.new(":memory:") do |loader|
  loader.enable_load_extension(true)
  loader.load_extension("libwalrust")
  loader.execute("SELECT walrust_register(?, ?)", ["app.db", "durability=bucket&replica=#{ARGV[0]}"])
end

db = SQLite3::Database.new("app.db")
db.busy_timeout = 5000
db.execute("CREATE TABLE IF NOT EXISTS notes(body TEXT)")

$stdout.sync = true
$stdin.each_line(chomp: true) do |line|
  outcome = begin
    db.execute("INSERT INTO notes VALUES (?)", [line])
    "saved"
  rescue SQLite3::ReadOnlyException
    "not the leader"
  end
  puts "#{outcome}, #{db.get_first_value("SELECT count(*) FROM notes")} in all"
end
