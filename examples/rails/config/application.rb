# frozen_string_literal: true

require 'rails'
require 'active_record/railtie'
require 'action_controller/railtie'

module Notes
  # Saves notes and lists them.
  class Application < Rails::Application
    config.load_defaults 6.1
    config.api_only = true
    config.cache_classes = true
    config.eager_load = true
    config.logger = Logger.new($stderr)
    config.log_level = :warn
    config.active_record.dump_schema_after_migration = false
  end
end
