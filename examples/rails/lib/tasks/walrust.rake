# frozen_string_literal: true

desc 'Migrate if this node leads, or with PROMOTE=1. Otherwise wait until no migration is pending'
task 'db:migrate_on_leader' => :environment do
  connection = ActiveRecord::Base.connection
  pragma = ENV['PROMOTE'] == '1' ? 'PRAGMA walrust_promote' : 'PRAGMA walrust_role'
  (1..).each do |attempt|
    connection.schema_cache.clear! # It would remember that schema_migrations is missing.
    break unless connection.migration_context.needs_migration?
    break Rake::Task['db:migrate'].invoke if connection.select_value(pragma) == 'leader'

    abort 'the leader has not migrated: run this once with PROMOTE=1' if attempt == 300
    warn 'waiting for the leader to migrate'
    sleep 1
  end
end
