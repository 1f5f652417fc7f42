# frozen_string_literal: true

require 'sqlite3'

SQLite3::Database.new(':memory:') do |loader|
  loader.enable_load_extension(true)
  loader.load_extension('libwalrust')
  loader.execute("SELECT walrust_register(?, '')", [ENV.fetch('DATABASE_PATH')])
end

# walrust proxy takes a request that is answered with 421 to the leader.
ActiveSupport.on_load(:action_controller) do
  rescue_from(SQLite3::ReadOnlyException) { head 421 }
end
