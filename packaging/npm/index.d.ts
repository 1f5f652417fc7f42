/** The class that better-sqlite3 exports, or node:sqlite's DatabaseSync. */
export type Driver = new (path: string) => { loadExtension(path: string): unknown };

/**
 * An option that is left out comes from WALRUST_<NAME> in the environment, or has
 * its default. Durations read as "500ms" or "5s".
 */
export interface Options {
  /** s3://bucket/prefix, file:///dir or a path. */
  replica?: string;
  role?: 'auto' | 'follower' | 'solo';
  durability?: string;
  reads?: 'local' | 'durable';
  /** 'off' keeps the last close from waiting for the bucket. */
  flush_on_close?: 'on' | 'off';
  [option: string]: string | number | undefined;
}

/** The path of the SQLite extension. */
export const libraryPath: string;

/** Adds the "walrust" VFS to the driver's SQLite. A second call does no harm. */
export function load(Database: Driver): void;

/** Replicates every later open of path in this process, and returns its absolute form. */
export function register(Database: Driver, path: string, options?: Options): string;

/** Returns walrust's latest failure in this process, such as why an open failed. */
export function lastError(Database: Driver): string;
