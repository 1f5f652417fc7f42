# frozen_string_literal: true

# Saves a note for each POST, and answers with the count of notes and the worker's pid.

require 'sqlite3'

SQLite3::Database.new(':memory:') do |loader|
  loader.enable_load_extension(true)
  loader.load_extension(File.expand_path('libwalrust.so'))
  loader.execute("SELECT walrust_register('app.db', '')")
end

# Each worker loads this file after the fork, and keeps its connection.
DB = SQLite3::Database.new('app.db')
DB.busy_timeout = 60_000
DB.execute('CREATE TABLE IF NOT EXISTS notes(body TEXT)')

# @return [String]
def save
  DB.execute("INSERT INTO notes VALUES ('note')")
  'saved'
rescue SQLite3::ReadOnlyException
  'refused'
end

run(lambda do |env|
  outcome = env['REQUEST_METHOD'] == 'POST' ? save : 'read'
  [200, {}, ["#{outcome} #{DB.get_first_value('SELECT count(*) FROM notes')} #{Process.pid}"]]
end)
